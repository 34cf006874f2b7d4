"""The table of evidence: what a name and a sidecar say that an image is. docs/findings.md is made from it.

The patterns follow what dcm2niix writes for Siemens (VB to XA), GE and Philips, and the BIDS suffixes. They are
searched in lower-case words between single spaces, so `*tfi3d1`, `_tfi3d1` and `SK\\SS`, `SK_SS` read alike.
"""

from dataclasses import dataclass

from perk_cli.files.sidecars import Sidecar


@dataclass(frozen=True)
class Kind:
    """What an image is. `fits` are the sequences that describe it, the usual one first; `roughly` those that may.

    What is not an `image` of the object's signal is left out, whatever the protocol.
    """

    description: str
    fits: tuple[str, ...] = ()
    roughly: tuple[str, ...] = ()
    image: bool = True


_UNMARKED = ("mp2rage", "look_locker", "spin_lock")
"""Sidecars often show only the readout of these, and nothing of their preparation."""
_STEADY = ("dess", "bssfp", "fisp")
KINDS = {
    "derived": Kind("a derived map", image=False),
    "localiser": Kind("a localiser", image=False),
    "b1": Kind("a B1 mapping scan", image=False),
    "field map": Kind("a field map", image=False),
    "diffusion": Kind("a diffusion or perfusion scan", roughly=("se", "ir")),
    "unit1": Kind("the UNI image of an MP2RAGE scan", ("mp2rage",)),
    "mp2rage": Kind("MP2RAGE", ("mp2rage",)),
    "look-locker": Kind("a Look-Locker or MOLLI train", ("look_locker",), roughly=("fisp",)),
    "mprage": Kind("MPRAGE, an inversion-prepared gradient-echo train", roughly=("fisp", "mp2rage", "look_locker")),
    "prepared": Kind(
        "a magnetisation-prepared gradient echo", roughly=("ir", "spgr", "fisp", "mp2rage", "look_locker", "spin_lock")
    ),
    "spin-lock": Kind("a spin-lock (T1ρ) scan", ("spin_lock",)),
    "ciss": Kind("CISS or FIESTA-C, a mixture of balanced SSFP images"),
    "psif": Kind("a reversed steady-state echo (PSIF, T2-FFE)", roughly=("dess",)),
    "combined": Kind("a sum of several echoes (MEDIC, MERGE)"),
    "mt": Kind("gradient echo with a magnetisation transfer pulse", ("spgr", "megre")),
    "epi": Kind("gradient-echo EPI", roughly=("spgr", "se", "megre", "look_locker", "spin_lock")),
    "fisp": Kind("fingerprinting", ("fisp",)),
    "dess": Kind("DESS", ("dess",)),
    "bssfp": Kind("balanced SSFP", ("bssfp", "look_locker", "spin_lock")),
    "half echo": Kind(
        "an unspoiled gradient echo at TE = TR / 2, so probably balanced SSFP", ("bssfp",), ("spgr", "dess")
    ),
    "unspoiled": Kind(
        "a gradient echo without RF spoiling", ("dess", "bssfp", "fisp", "megre", *_UNMARKED), ("spgr", "se")
    ),
    "spgr": Kind("spoiled gradient echo", ("spgr", "megre", *_UNMARKED), ("se",)),
    "gradient echo": Kind("gradient echo", ("spgr", "megre", *_STEADY, *_UNMARKED), ("se",)),
    "ir": Kind("inversion recovery", ("ir", "se", "cpmg"), ("look_locker",)),
    "cpmg": Kind("a spin-echo train", ("cpmg", "se")),
    "spin echo": Kind("spin echo", ("se", "cpmg", "ir", "vtr", "spin_lock")),
}

# Each field of the table, and the sidecar keys that it reads.
FIELDS = {
    "name": ("SequenceName", "PulseSequenceName", "InternalPulseSequenceName"),
    "details": ("PulseSequenceDetails",),
    "type": ("PulseSequenceType",),
    "scanning": ("ScanningSequence",),
    "variant": ("SequenceVariant",),
    "image type": ("ImageType", "ImageTypeText"),
    "description": ("SeriesDescription", "ProtocolName"),
    "guess": ("BidsGuess",),
}
_GRADIENT = r"\b(gr|rm)\b"
_MAPS = r"\b(t1|t2|t2 ?star|t1 ?rho|r1|r2|r2 ?star|rho|pd|m0|s0|mtr|mwf|mtv|chi) ?map\b"

# The first row whose patterns all match decides, so what speaks against a sequence comes before what suggests it.
EVIDENCE: tuple[tuple[str, dict[str, str]], ...] = (
    ("b1", {"suffix": r"^[tr]b1"}),
    ("b1", {"image type": r"flip angle map|\bb1\b"}),
    ("b1", {"details": r"b1 ?map|rf map|\bafi"}),
    ("b1", {"name": r"b1 ?map|rf map|\bafi|dream"}),
    ("derived", {"image type": r"\buni\b", "description": r"\bden(oised)?\b"}),
    ("unit1", {"suffix": r"^unit1$"}),
    ("unit1", {"image type": r"\buni\b"}),
    ("derived", {"suffix": rf"{_MAPS}|^(mtsat|t1rho|mask|defacemask|dseg|probseg)$"}),
    ("derived", {"image type": rf"{_MAPS}|\b(adc|tracew|mip|mnip|sub|subtraction|projection|screen save|sd map)\b"}),
    ("field map", {"suffix": r"^(phasediff|phase[12]|magnitude[12]?|fieldmap|epi)$"}),
    ("field map", {"image type": r"\b(b0|field ?map|fieldmaphz)\b"}),
    ("field map", {"name": r"\bfm2d|b0 ?map"}),
    ("localiser", {"description": r"locali[sz]er|scout|\bsurvey\b|\b3 ?pl(ane)? ?loc|\bloc\b"}),
    ("localiser", {"details": r"scout"}),
    ("diffusion", {"suffix": r"^(dwi|asl|m0scan)$"}),
    ("diffusion", {"image type": r"\b(diffusion|asl)\b"}),
    ("diffusion", {"name": r"\bep b\d|\bdwise"}),
    ("mp2rage", {"suffix": r"^mp2rage$"}),
    ("mp2rage", {"guess": r"mp2rage"}),
    ("mp2rage", {"description": r"mp2rage"}),
    ("mp2rage", {"type": r"mp2rage"}),
    ("mp2rage", {"name": r"tfl", "description": r"\binv ?[12]\b"}),
    ("look-locker", {"type": r"molli|look ?locker"}),
    ("look-locker", {"description": r"molli|look ?locker"}),
    ("look-locker", {"timing": r"TI above TR"}),
    ("look-locker", {"timing": r"inversion", "name": r"tfi[23]d|\bb ?tfe|fiesta"}),
    ("mp2rage", {"timing": r"inversion.*shots"}),
    ("spin-lock", {"timing": r"spin lock"}),
    ("spin-lock", {"description": r"t1 ?rho|spin ?lock"}),
    ("ir", {"timing": r"inversion", "scanning": r"\bep\b"}),
    ("mprage", {"type": r"mprage"}),
    ("mprage", {"timing": r"inversion", "name": r"tfl|tfe|fgre|bravo|mp ?rage"}),
    ("mprage", {"timing": r"inversion", "scanning": r"\bgr\b", "variant": r"\bmp\b"}),
    ("prepared", {"timing": r"inversion", "scanning": r"\bgr\b"}),
    ("prepared", {"timing": r"inversion", "type": r"\b(gr|gre|spgr|gradient echo)\b(?! epi)"}),
    ("prepared", {"scanning": r"\bgr\b", "variant": r"\bmp\b"}),
    ("fisp", {"type": r"^fisp$|\bmrf\b"}),
    ("ir", {"timing": r"inversion"}),
    ("ir", {"suffix": r"^irt1$"}),
    ("ir", {"scanning": r"\bir\b"}),
    ("ciss", {"name": r"\bci[23]d|fiesta ?c\b"}),
    ("psif", {"name": r"\bps[23]d|\bt2 ?ffe"}),
    ("combined", {"name": r"\bme[23]d|\bmerge"}),
    ("cpmg", {"type": r"cpmg"}),
    ("spin echo", {"scanning": r"\bse\b"}),
    ("spin echo", {"type": r"\b(se|mese|tse|fse|spin|vtr)\b"}),
    ("spin echo", {"name": r"\b(t?se|spc)r?[23]d|\b(t|f|fr ?f)?se\b"}),
    ("mt", {"timing": r"MT pulse"}),
    ("dess", {"suffix": r"^dess$"}),
    ("dess", {"type": r"\bq?dess\b"}),
    ("dess", {"name": r"\bde[23]d|mensa|dess"}),
    ("dess", {"details": r"dess\b"}),
    ("bssfp", {"type": r"\b(b?ssfp|trufi|true ?fisp|fiesta|balanced)\b"}),
    ("bssfp", {"name": r"\btfi[23]d|trufi|fiesta|\bb ?[ft]fe|ssfp"}),
    ("bssfp", {"details": r"trufi"}),
    ("dess", {"timing": r"TE above TR", "scanning": _GRADIENT}),
    ("epi", {"scanning": r"\bep\b"}),
    ("epi", {"name": r"epfid|\bfeepi|^epi"}),
    ("spgr", {"type": r"\b(spgr|flash)\b"}),
    ("spgr", {"name": r"\bfl ?[23]d|spgr|\bt1 ?ffe"}),
    ("dess", {"description": r"\bq?dess\b|mensa", "variant": r"^(?!.*\bsp\b)"}),
    ("bssfp", {"description": r"b ?ssfp|trufi|true ?fisp|fiesta|\bb ?ffe", "variant": r"^(?!.*\bsp\b)"}),
    ("half echo", {"timing": r"TE is half TR", "variant": r"^(?!.*\bsp\b).*\b(tr)?ss\b"}),
    ("unspoiled", {"name": r"\bfi[23]d|grass"}),
    ("unspoiled", {"variant": r"^(?!.*\bsp\b).*\b(tr)?ss\b"}),
    ("unspoiled", {"timing": r"not spoiled", "scanning": _GRADIENT}),
    ("gradient echo", {"scanning": r"\bgr\b"}),
    ("gradient echo", {"type": r"\b(gr|gre|megre|gradient)\b"}),
    ("gradient echo", {"suffix": r"^(vfa|megre|mpm|mts)$"}),
    ("spin echo", {"suffix": r"^mese$"}),
)

# These tell what a file is in any name. Others, such as T1map, may be just what the series was called.
_PLAIN_SUFFIXES = ("vfa", "mese", "dess", "megre", "irt1", "mp2rage", "unit1")


def has_mt_pulse(sidecar: Sidecar) -> bool:
    """MTState where there is one, and else the mt entity or DICOM's own marks."""
    stated = sidecar.flag("MTState")
    if stated is not None:
        return stated
    marks = set(sidecar.words("SequenceVariant", "ScanOptions").split())
    return sidecar.entities.get("mt") == "on" or bool(marks & {"mtc", "mt"})


def _timing(sidecar: Sidecar) -> str:
    """What the times and switches show, as phrases."""
    ti, te = (max(sidecar.numbers(key), default=0.0) for key in ("InversionTime", "EchoTime"))
    tr = sidecar.number("RepetitionTimeExcitation") or sidecar.number("RepetitionTime") or 0.0
    cycle = sidecar.number("RepetitionTimeInversion") or sidecar.number("RepetitionTimePreparation") or tr
    shown = {
        "inversion": ti > 0,
        "TI above TR": 0 < cycle < ti,
        "shots": max(sidecar.numbers("NumberShots"), default=0) > 1 and "RepetitionTimePreparation" in sidecar.fields,
        "TE above TR": 0 < tr < te < 2 * tr,
        "TE is half TR": 0 < tr < 0.02 and abs(2 * te / tr - 1) < 0.03,
        "MT pulse": has_mt_pulse(sidecar),
        "not spoiled": sidecar.flag("SpoilingState") is False,
        "spin lock": bool(sidecar.numbers("SpinLockTime")),
    }
    return ", ".join(phrase for phrase, present in shown.items() if present)


def facts(sidecar: Sidecar) -> dict[str, str]:
    """The text of each field that `EVIDENCE` searches."""
    found = {field: sidecar.words(*keys) for field, keys in FIELDS.items()}
    suffix = sidecar.suffix.lower()
    trusted = sidecar.entities or suffix in _PLAIN_SUFFIXES or suffix.startswith("tb1")
    return found | {"suffix": suffix if trusted else "", "timing": _timing(sidecar)}
