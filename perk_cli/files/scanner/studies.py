"""Slices by study and by series, where an anonymiser may have given each file UIDs of its own."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

from perk_cli.files.scanner.slices import Slice
from perk_cli.runtime.groups import grouped


@dataclass(frozen=True)
class Study:
    """The slices of one visit. It was `rejoined` if they came under several UIDs."""

    slices: list[Slice]
    rejoined: bool = False


def _place(each: Slice) -> Hashable:
    """A scanner gives no two slices of one visit the same of this."""
    fields = each.fields
    kind = fields.get("SeriesNumber"), fields.get("EchoNumber"), *fields.get("ImageType", ())
    return kind, each.instance_number, each.index, each.tile


def _can_be_one_visit(studies: list[list[Slice]]) -> bool:
    places = Counter(place for study in studies for place in set(map(_place, study)))
    return max(places.values()) == 1


def _rejoined(studies: list[list[Slice]]) -> list[Study]:
    """Studies of one person at one time are one if something ties them, and no slice's place is taken twice."""

    def by_reference(study: list[Slice]) -> Hashable:
        return study[0].uids.frame_of_reference or id(study)

    def by_series(study: list[Slice]) -> Hashable:
        return study[0].uids.series or id(study)

    def by_time_alone(study: list[Slice]) -> Hashable:
        """No scanner makes a study of each file. With a time that is no placeholder, any folder will do."""
        if len({each.uids.study for each in study}) < len({each.path for each in study}):
            return id(study)
        return study[0].visit.time.strip("0.") or study[0].path.parent

    for tie in (by_reference, by_series, by_time_alone):
        merged = []
        for alike in grouped(studies, tie):
            merged += [[each for study in alike for each in study]] if _can_be_one_visit(alike) else alike
        studies = merged
    return [Study(slices, len({each.uids.study for each in slices}) > 1) for slices in studies]


def studies_of(slices: list[Slice]) -> list[Study]:
    """Slices by visit. Two that differ in anything known of the person, the time or the scanner are never joined."""
    found = []
    for visits in grouped(grouped(slices, lambda each: each.visit), lambda own: own[0].visit._replace(accession="")):
        alike = [each for visit in visits for each in visit]
        studies = grouped(alike, lambda each: each.uids.study or each.path.parent)
        found += _rejoined(studies) if len(studies) > 1 else [Study(alike)]
    return found


def series_of(study: Study) -> list[list[Slice]]:
    """Slices by series, each copy once. A series' UID counts only if several slices share it."""

    def identity(each: Slice) -> Hashable:
        return each.uids.instance or each.path, each.position, _place(each), each.inversions_ms, each.clock_s

    slices = [copies[0] for copies in grouped(study.slices, identity)]
    uses = Counter(each.uids.series for each in slices)

    def series(each: Slice) -> Hashable:
        named = each.fields.get("SeriesNumber"), each.fields.get("SeriesDescription")
        return named, each.uids.series if uses[each.uids.series] > 1 or not named[0] else ""

    return sorted(grouped(slices, series), key=lambda own: own[0].fields.get("SeriesNumber", 0))
