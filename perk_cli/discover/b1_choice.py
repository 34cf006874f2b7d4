"""Which of an examination's files measure κ, and which measurement belongs to a fit."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from perk_cli.files.bids_names import WITHIN_COLLECTION, entities_of, suffix_of
from perk_cli.files.identity import MAGNITUDE
from perk_cli.files.images import stem
from perk_cli.files.series import Series
from perk_cli.runtime.errors import listing
from perk_cli.runtime.options import Inputs
from perk_cli.sequences.other_scans import B1

ANY_MAP = "B1 map"
"""A map without a BIDS name."""
USABLE = ("TB1map", ANY_MAP, "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM")
"""The kinds that perk takes, the best first."""
UNUSABLE = ("TB1EPI", "TB1SRGE")
METHODS = {"TB1AFI": "afi", "TB1DAM": "dam"}
"""How κ is measured from each kind of raw scan."""
IN_SCANNER_UNITS = ("TB1TFL", "TB1RFM")
_NAMED = re.compile(r"(?<![a-z])(b1|kappa)(map)?(?![a-z0-9])", re.IGNORECASE)
_ROLE = re.compile(r"^(tr[12]|famp|anat)")
"""In BIDS, the acq label starts with the role of each file of a measurement."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """A map, or the raw images that one is made from."""

    kind: str
    files: list[Series]

    def entity(self, key: str) -> str:
        """A BIDS entity of its name; empty if it has none."""
        value = self.files[0].sidecar.entities.get(key, "")
        return _ROLE.sub("", value) if key == "acq" else value

    @property
    def intended(self) -> set[str]:
        """The names, without folder or extension, that its IntendedFor lists."""
        names = set()
        for series in self.files:
            listed = series.sidecar.fields.get("IntendedFor") or []
            for each in listed if isinstance(listed, list) else [listed]:
                names.add(stem(Path(str(each).split(":")[-1])))
        return names

    @property
    def used(self) -> list[Series]:
        """Its files, without the anatomical reference that some scans add."""
        return [series for series in self.files if not series.sidecar.entities.get("acq", "").startswith("anat")]

    def is_readable(self, inputs: Inputs) -> bool:
        """Whether it can give κ with these options: some scans do not record their scale or their times."""
        if self.kind == "TB1AFI":
            times = {each.settings.get("tr_ms") for series in self.files for each in series.volumes.values()}
            return bool(inputs.afi_tr_ms) or len(times) > 1
        in_tenths = self.kind == "TB1TFL" or "flip angle map" in _image_type(self.files[0])
        is_rf_map = self.kind == "TB1RFM" or "rf map" in self.files[0].sidecar.words("PulseSequenceDetails")
        return bool(inputs.kappa_scale) or is_rf_map or not in_tenths


@dataclass(frozen=True)
class Choice:
    """The measurement for a fit, or `why` there is none. Where it is `ambiguous`, a fit that needs κ is refused."""

    measurement: Measurement | None = None
    why: str = "no B1 map was found"
    ambiguous: bool = False


def _image_type(series: Series) -> str:
    return series.sidecar.words("ImageType", "ImageTypeText")


def _kind(series: Series) -> str | None:
    sidecar = series.sidecar
    if sidecar.suffix in (*USABLE, *UNUSABLE):
        return sidecar.suffix if sidecar.entities.get("part", "mag") == "mag" else None
    if series.identity.kind is not B1:
        has_settings = any(each.settings for each in series.volumes.values())
        return ANY_MAP if _NAMED.search(series.path.name) and not has_settings and len(series.volumes) == 1 else None
    if re.search(r"flip angle map|\bb1\b", _image_type(series)) or sidecar.entities.get("acq", "").startswith("famp"):
        return ANY_MAP
    words = sidecar.words("PulseSequenceDetails", "SequenceName", "PulseSequenceName")
    raw = [kind for kind, method in METHODS.items() if re.search(rf"\b{method}", words)]
    return raw[0] if raw and series.part == MAGNITUDE else None


def _in_pairs(kind: str, files: list[Series]) -> list[Measurement]:
    """Raw scans with no BIDS name: a file of two volumes, or two files in a row."""
    found: list[list[Series]] = []
    for series in files:
        if found and sum(len(each.volumes) for each in found[-1]) < 2:
            found[-1].append(series)
        else:
            found.append([series])
    return [Measurement(kind, own) for own in found]


def measurements_among(files: list[Series]) -> list[Measurement]:
    """Every measurement of κ in an examination."""
    groups: dict[tuple[str, object], list[Series]] = {}
    for series in files:
        kind = _kind(series)
        if kind and series.sidecar.entities and kind != ANY_MAP:
            entities = dict(entities_of(series.path, *WITHIN_COLLECTION))
            entities["acq"] = _ROLE.sub("", entities.get("acq", ""))
            groups.setdefault((kind, frozenset(entities.items())), []).append(series)
        elif kind:
            groups.setdefault((kind, None if kind in METHODS else series), []).append(series)
    found = []
    for (kind, name), own in groups.items():
        found += _in_pairs(kind, own) if name is None else [Measurement(kind, own)]
    return found


def _best(candidates: list[Measurement], cost: Callable[[Measurement], float]) -> list[Measurement]:
    least = min(map(cost, candidates))
    return [each for each in candidates if cost(each) == least]


def _number(series: Series) -> float | None:
    return None if series.fault else series.sidecar.number("SeriesNumber")


def _nearest(candidates: list[Measurement], images: list[Series]) -> list[Measurement]:
    """By series number, where all have one. Of two as near, the earlier: a B1 map is usually scanned first."""
    own = [number for number in map(_number, images) if number]
    numbers = {each: _number(each.files[0]) or 0 for each in candidates}
    if not (own and all(numbers.values())):
        return candidates
    nearest = _best(candidates, lambda each: min(abs(numbers[each] - number) for number in own))
    return _best(nearest, numbers.__getitem__)


def choose(measurements: list[Measurement], images: list[Series], inputs: Inputs) -> Choice:
    """The measurement for these images.

    IntendedFor decides first: a map that names them wins, and one that names only others is never taken. Then come
    the same run, what can be read with these options, the best kind, the same acq, and the nearest series.
    """
    names, own = {stem(series.path) for series in images}, images[0].sidecar.entities
    usable = [each for each in measurements if each.kind in USABLE]
    candidates = [each for each in usable if each.intended & names] or [each for each in usable if not each.intended]
    if not candidates:
        reasons = [f"{each.files[0].path.name} is intended for other images" for each in usable]
        unread = sorted({each.kind for each in measurements} & set(UNUSABLE))
        reasons += [f"{kind} is not read: make a TB1map from it" for kind in unread]
        return Choice(why="; ".join(reasons)) if reasons else Choice()
    candidates = _best(candidates, lambda each: each.entity("run") != own.get("run", ""))
    candidates = _best(candidates, lambda each: not each.is_readable(inputs))
    candidates = _best(candidates, lambda each: USABLE.index(each.kind))
    candidates = _best(candidates, lambda each: each.entity("acq") != own.get("acq", ""))
    candidates = _nearest(candidates, images)
    if len(candidates) == 1 and candidates[0].used:
        return Choice(candidates[0])
    shown = listing(series.path.name for each in candidates for series in each.files)
    why = f"cannot tell which of {shown} is its κ. Say so with IntendedFor in the map's sidecar. Or pass --kappa."
    return Choice(why=why, ambiguous=True)


def has_session_in_scanner_units(paths: Iterable[Path]) -> bool:
    """Whether, by their BIDS names, the best B1 map in some folder of these is in the scanner's own units."""
    best: dict[Path, int] = {}
    for path in paths:
        if suffix_of(path) in USABLE:
            best[path.parent] = min(best.get(path.parent, len(USABLE)), USABLE.index(suffix_of(path)))
    return any(USABLE[rank] in IN_SCANNER_UNITS for rank in best.values())
