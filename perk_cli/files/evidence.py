"""The facts that a name and a sidecar give, as the words that the signs of each kind of image are searched in."""

from perk_cli.files.sidecars import Sidecar
from perk_cli.sequences.recognition import BIDS_FAMILIES

# Each fact, and the sidecar keys that it reads.
FIELDS = {
    "name": ("SequenceName", "PulseSequenceName", "InternalPulseSequenceName"),
    "details": ("PulseSequenceDetails",),
    "type": ("PulseSequenceType",),
    "scanning": ("ScanningSequence",),
    "variant": ("SequenceVariant",),
    "image_type": ("ImageType", "ImageTypeText"),
    "description": ("SeriesDescription", "ProtocolName"),
    "guess": ("BidsGuess",),
}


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
    """The text of each fact."""
    found = {field: sidecar.words(*keys) for field, keys in FIELDS.items()}
    suffix = sidecar.suffix.lower()
    # A collection's suffix tells what a file is in any name. Another, such as T1map, may be what the series was called.
    trusted = sidecar.entities or suffix.upper() in BIDS_FAMILIES or suffix.startswith("tb1")
    return found | {"suffix": suffix if trusted else "", "timing": _timing(sidecar)}
