"""Slices by study and by series, where an anonymiser may have given each file UIDs of its own."""

from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from perk_cli.files.scanner.slices import Slice
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.groups import grouped

LONGEST_PAUSE_MINUTES = 120
"""No one lies in a scanner this long between two series. A shorter pause may be a long scan."""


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


def _by_study_time(slices: list[Slice]) -> list[list[Slice]]:
    """Some exports give each series a study time of its own. Series numbers that come again are another visit's."""
    timed = grouped(slices, lambda each: each.visit.time)
    numbers = Counter(number for own in timed for number in {each.fields.get("SeriesNumber") for each in own})
    has_uid = len({each.uids.frame_of_reference for each in slices}) == 1 and slices[0].uids.study
    return [slices] if has_uid and max(numbers.values()) == 1 else timed


def _by_day(slices: list[Slice]) -> list[list[Slice]]:
    """A study may be continued on a later day. One that runs past midnight is still one visit."""
    days = sorted(grouped(slices, lambda each: each.visit.series_date or each.visit.date), key=_day)
    parts = days[:1]
    for earlier, later in pairwise(days):
        clocks = [[each.clock_s or 0 for each in own] for own in (earlier, later)]
        pause = (_day(later) - _day(earlier)) * 24 * 3600 + min(clocks[1]) - max(clocks[0])
        if pause < 60 * LONGEST_PAUSE_MINUTES:
            parts[-1] = parts[-1] + later
        else:
            parts.append(later)
    return parts


def _day(slices: list[Slice]) -> int:
    try:
        return date.fromisoformat(slices[0].visit.series_date or slices[0].visit.date).toordinal()
    except ValueError:
        return 0


def studies_of(slices: list[Slice]) -> list[Study]:
    """Slices by visit. Two that differ in anything known of the person, the day or the scanner are never joined."""

    def person_and_day(own: list[Slice]) -> Hashable:
        return own[0].visit._replace(accession="", time="", series_date="")

    found = []
    for visits in grouped(grouped(slices, lambda each: each.visit), person_and_day):
        by_uid = grouped((each for visit in visits for each in visit), lambda each: each.uids.study or each.path.parent)
        parts = [part for own in by_uid for timed in _by_study_time(own) for part in _by_day(timed)]
        for studies in grouped(parts, lambda own: (own[0].visit.time, _day(own))):
            found += _rejoined(studies) if len(studies) > 1 else [Study(studies[0])]
    return found


def _without_resent(series: list[Slice]) -> list[Slice]:
    """A file that was sent twice may have been given a new UID. Only its pixels show that it is no repeat."""

    def header(each: Slice) -> Hashable:
        return each.position, each.order, each.clock_s, each.inversions_ms, each.trigger_ms, id(each.fields)

    copies: set[Slice] = set()
    for alike in (alike for alike in grouped(series, header) if len(alike) > 1):
        with suppress(PerkError):  # a damaged file is told if it is needed
            pixels = dict(zip(alike, alike[0].read(alike), strict=True))
            copies |= {later for earlier, later in pairwise(alike) if np.array_equal(pixels[earlier], pixels[later])}
    return [each for each in series if each not in copies]


def series_of(study: Study) -> list[list[Slice]]:
    """Slices by series, each copy once. A series' UID counts only if several slices share it."""

    def identity(each: Slice) -> Hashable:
        return each.uids.instance or each.path, each.position, _place(each), each.inversions_ms, each.clock_s

    slices = [copies[0] for copies in grouped(study.slices, identity)]
    uses = Counter(each.uids.series for each in slices)

    def series(each: Slice) -> Hashable:
        named = each.fields.get("SeriesNumber"), each.fields.get("SeriesDescription")
        return named, each.uids.series if uses[each.uids.series] > 1 or not named[0] else ""

    return sorted(map(_without_resent, grouped(slices, series)), key=lambda own: own[0].fields.get("SeriesNumber", 0))
