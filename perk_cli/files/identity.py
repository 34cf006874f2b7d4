"""What an image is, and which part of a complex image it holds."""

import re
from dataclasses import dataclass
from pathlib import Path

from perk_cli.files.evidence import FIELDS, facts
from perk_cli.files.images import stem
from perk_cli.files.sidecars import Sidecar
from perk_cli.sequences.kinds import UNKNOWN, Kind
from perk_cli.sequences.recognition import KINDS, recognise

MAGNITUDE, PHASE, REAL, IMAGINARY, UNI = "magnitude", "phase", "real", "imaginary", "UNI"
_PARTS = {"ph": PHASE, "phase": PHASE, "p": PHASE, "real": REAL, "imag": IMAGINARY, "imaginary": IMAGINARY}
_DIXON = {
    "water": (r"\b(water|w)\b", r"^water\b| w$"),
    "fat": (r"\b(fat|f)\b(?! (frac|sat))", r"^fat\b| f$"),
    "in phase": (r"\b(in phase|inphase|ip)\b", r"^in ?phase\b| in$"),
    "opposed phase": (r"\b((opp|out|out of) phase|outphase|op)\b", r"^out ?phase\b| opp$"),
}
"""The marks of each component in ImageType and, for a Dixon scan, in its description."""
_PART_IN_NAME = re.compile(
    r"(?:^|(?<!\bin)(?<!_in)(?<!out)(?<!opp)[_-])(ph|phase|real|imag|imaginary)$|part-(phase|real|imag)", re.IGNORECASE
)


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
    for kind in KINDS if "ImageKind" in sidecar.fields else ():
        if kind.name == sidecar.fields["ImageKind"]:
            return Identity(kind, f"ImageKind {kind.name}")
    kind, found = recognise(facts(sidecar))
    quotes = [_quote(sidecar, field, match) for field, match in found.items()]
    return Identity(kind, " and ".join(filter(None, quotes)))


def _type_words(sidecar: Sidecar) -> list[str]:
    """Dixon's in-phase and opposed-phase images are magnitudes, whatever their names say."""
    return re.sub(r"\b(in|opp|out|out of) phase\b", "dixon", sidecar.words("ImageType", "ImageTypeText")).split()


def part_of(path: Path, dataset: str, sidecar: Sidecar) -> str:
    """Whether a file holds the magnitude, the phase, or the real or imaginary part."""
    named = _PART_IN_NAME.search(dataset[1:] or stem(path))
    if named:
        return _PARTS[(named[1] or named[2]).lower()]
    # Some converters give a magnitude the sidecar of its phase, which lies beside it as NAME_ph.
    if sidecar.entities.get("part") == "mag" or (sidecar.paths and path.with_name(f"{stem(path)}_ph.json").is_file()):
        return MAGNITUDE
    words, stated = _type_words(sidecar), sidecar.words("ComplexImageComponent")
    if "psir" in words or "cr" in words[2:5]:  # phase-corrected, and so real
        return REAL
    if stated in (MAGNITUDE, *_PARTS):
        return _PARTS.get(stated, MAGNITUDE)
    for word in words:
        if word in _PARTS:
            return _PARTS[word]
    if words[2:3] in (["r"], ["i"]):
        return REAL if words[2] == "r" else IMAGINARY
    return PHASE if sidecar.words("Units") == "rad" else MAGNITUDE


def dixon_component(sidecar: Sidecar) -> str:
    """water, fat, in phase or opposed phase; empty for an image that is none of them."""
    kind, description = sidecar.words("ImageType", "ImageTypeText"), sidecar.words("SeriesDescription")
    is_dixon = re.search(r"dixon|\bflex\b|\bideal\b", f"{kind} {description} {sidecar.words('ScanOptions')}")
    for component, (in_type, in_description) in _DIXON.items():
        if re.search(in_type, kind) or (is_dixon and re.search(in_description, description)):
            return component
    return ""
