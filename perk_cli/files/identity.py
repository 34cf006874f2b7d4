"""What an image is, and which part of a complex image it holds."""

import re
from dataclasses import dataclass
from pathlib import Path

from perk_cli.files.evidence import FIELDS, facts
from perk_cli.files.images import stem
from perk_cli.files.sidecars import Sidecar
from perk_cli.sequences.kinds import UNKNOWN, Kind
from perk_cli.sequences.recognition import recognise

MAGNITUDE, PHASE, REAL, IMAGINARY, UNI = "magnitude", "phase", "real", "imaginary", "UNI"
_PARTS = {"ph": PHASE, "phase": PHASE, "p": PHASE, "real": REAL, "imag": IMAGINARY, "imaginary": IMAGINARY}
_PART_IN_NAME = re.compile(r"(?:^|[_-])(ph|phase|real|imag|imaginary)$|part-(phase|real|imag)", re.IGNORECASE)


@dataclass(frozen=True)
class Identity:
    """An image's kind. `why` quotes the evidence."""

    kind: Kind = UNKNOWN
    why: str = ""

    def __str__(self) -> str:
        return f"{self.kind.description} ({self.why})" if self.why else self.kind.description


def _quote(sidecar: Sidecar, field: str, found: re.Match[str]) -> str:
    if field == "suffix":
        return f"the suffix {sidecar.suffix}"
    if field == "timing":
        return found[0].replace("inversion", "an inversion time")
    keys = [key for key in FIELDS[field] if sidecar.words(key) and found.re.search(sidecar.words(key))]
    if not keys:
        return ""
    # Free text may hold a person's name, so only the telling word is quoted.
    value = found[0] if field in ("description", "guess") else sidecar.fields[keys[0]]
    return f"{keys[0]} {' '.join(map(str, value)) if isinstance(value, list) else value}"


def identify(sidecar: Sidecar) -> Identity:
    """What the name and the sidecar show an image to be."""
    kind, found = recognise(facts(sidecar))
    quotes = [_quote(sidecar, field, match) for field, match in found.items()]
    return Identity(kind, " and ".join(filter(None, quotes)))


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
