"""What an image is, by the table of evidence. This is the one place that tells a sequence from a sidecar."""

import re
from dataclasses import dataclass
from pathlib import Path

from perk_cli.files.evidence import EVIDENCE, FIELDS, KINDS, Kind, facts
from perk_cli.files.images import stem
from perk_cli.files.sidecars import Sidecar
from perk_cli.physics.acquisition import Acquisition
from perk_cli.sequences.registry import RESERVED, is_built_in, sequence_class, sequence_names

MAGNITUDE, PHASE, REAL, IMAGINARY, UNI = "magnitude", "phase", "real", "imaginary", "UNI"
_PARTS = {"ph": PHASE, "phase": PHASE, "p": PHASE, "real": REAL, "imag": IMAGINARY, "imaginary": IMAGINARY}
_PART_IN_NAME = re.compile(r"(?:^|[_-])(ph|phase|real|imag|imaginary)$|part-(phase|real|imag)", re.IGNORECASE)
_UNKNOWN = Kind("of no kind that its sidecar tells")


@dataclass(frozen=True)
class Identity:
    """`name` is a key of `KINDS`, or empty where nothing tells. `why` quotes the evidence."""

    name: str = ""
    why: str = ""

    @property
    def kind(self) -> Kind:
        """What follows from it."""
        return KINDS.get(self.name, _UNKNOWN)

    def rules_out(self, sequence: str) -> bool:
        """Whether the evidence speaks against a sequence. It knows nothing of a plug-in's."""
        judged = self.name and is_built_in(sequence)
        return bool(judged) and sequence not in (*self.kind.fits, *self.kind.roughly)

    def __str__(self) -> str:
        return f"{self.kind.description} ({self.why})" if self.why else self.kind.description


def _quote(sidecar: Sidecar, field: str, pattern: str, found: re.Match[str]) -> str:
    if field == "suffix":
        return f"the suffix {sidecar.suffix}"
    if field == "timing":
        return found[0].replace("inversion", "an inversion time")
    keys = [key for key in FIELDS[field] if sidecar.words(key) and re.search(pattern, sidecar.words(key))]
    if not keys:
        return ""
    # Free text may hold a person's name, so only the telling word is quoted.
    value = found[0] if field in ("description", "guess") else sidecar.fields[keys[0]]
    return f"{keys[0]} {' '.join(map(str, value)) if isinstance(value, list) else value}"


def _holds(field: str, pattern: str, text: str) -> bool:
    """Only a variant's pattern may ask for something to be absent. Not compiling the others saves start-up time."""
    return bool((text or field == "variant") and re.search(pattern, text))


def identify(sidecar: Sidecar) -> Identity:
    """The kind of the first row of evidence that the name and the sidecar satisfy."""
    known = facts(sidecar)
    for name, patterns in EVIDENCE:
        if all(_holds(field, pattern, known[field]) for field, pattern in patterns.items()):
            matches = {field: re.search(pattern, known[field]) for field, pattern in patterns.items()}
            quotes = [_quote(sidecar, field, patterns[field], found) for field, found in matches.items() if found]
            return Identity(name, " and ".join(filter(None, quotes)))
    return Identity()


def sequence_for(identity: Identity, acquisition: Acquisition) -> tuple[str | None, str]:
    """The sequence to propose for an image, if there is one, and the reason."""
    if identity.name == "unspoiled":  # a multi-echo scan needs no spoiling, and any other is warned of
        return "spgr", str(identity)
    # No sidecar holds a fingerprint's schedule.
    usual = next(iter(identity.kind.fits), None) if identity.name != "fisp" else None
    if usual in RESERVED and identity.name != "mt":
        return usual, str(identity)
    for name in sequence_names():  # a plug-in may have claimed a kind of scan before perk had a sequence for it
        if not is_built_in(name) and sequence_class(name).recognises(acquisition):
            return name, "what that plug-in recognises"
    if usual and is_built_in(usual):
        return usual, str(identity)
    stated = set(acquisition.settings) - {"echo", "mt"}
    if not identity.name and acquisition.kind <= {"rm"}:
        if stated == {"te_ms"}:
            return "se", "taken as spin echo (the sidecars hold only EchoTime)"
        if "flip_deg" in stated:
            return "spgr", "taken as gradient echo (the sidecars hold a FlipAngle, and name no sequence)"
    return None, str(identity)


def part_of(path: Path, dataset: str, sidecar: Sidecar) -> str:
    """Whether a file holds the magnitude, the phase, or the real or imaginary part."""
    named = _PART_IN_NAME.search(dataset[1:] or stem(path))
    if named:
        return _PARTS[(named[1] or named[2]).lower()]
    # Some converters give a magnitude the sidecar of its phase, which lies beside it as NAME_ph.
    if path.with_name(f"{stem(path)}_ph.json").is_file() or sidecar.entities.get("part") == "mag":
        return MAGNITUDE
    words = sidecar.words("ComplexImageComponent", "ImageType").split()
    for word in words:
        if word in _PARTS:
            return _PARTS[word]
    third = sidecar.words("ImageType").split()[2:3]
    if third in (["r"], ["i"]):
        return REAL if third == ["r"] else IMAGINARY
    return PHASE if sidecar.words("Units") == "rad" else MAGNITUDE
