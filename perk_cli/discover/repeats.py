"""Scans on one grid that must not be one fit: separate echo trains, copies, and other versions of the same images."""

from collections import Counter
from collections.abc import Callable, Hashable

import numpy as np

from perk_cli.discover.likeness import VERSIONS
from perk_cli.files.images import read_volumes
from perk_cli.files.series import Series, on_one_grid
from perk_cli.runtime.groups import grouped
from perk_cli.sequences.registry import conventions_of

_TIME_SERIES = 5
"""A scan is repeated for averaging up to four times or so. A dynamic one has dozens of frames."""


def settings_of(files: list[Series]) -> set[Hashable]:
    """The different settings that the volumes of these files have."""
    return {tuple(sorted(each.settings.items())) for series in files for each in series.volumes.values()}


def _version(series: Series) -> Hashable:
    return tuple(value_of(series) for value_of in VERSIONS.values())


def _run(series: Series) -> Hashable:
    """The scan that a file is from: its series, or what its BIDS name has beside the echo and the like."""
    named = {key: value for key, value in series.sidecar.entities.items() if key in ("run", "rec", "ce")}
    return series.sidecar.words("SeriesNumber"), tuple(named.items())


def _same_voxels(first: Series, second: Series) -> bool:
    if not (first.source and second.source and on_one_grid(first, second)):
        return False
    return np.array_equal(read_volumes(first.source), read_volumes(second.source, first.source), equal_nan=True)


def without_copies(files: list[Series]) -> list[Series]:
    """One of each file that was converted or saved twice. Only those of one series and setting are compared."""

    def identity(series: Series) -> Hashable:
        timed = series.sidecar.words("SeriesNumber") and series.sidecar.words("AcquisitionTime")
        return (_run(series), timed, _version(series), frozenset(settings_of([series]))) if timed else series

    copies = [each for first, *rest in grouped(files, identity) for each in rest if _same_voxels(first, each)]
    return [series for series in files if series not in copies]


def _versions_and_trains(files: list[Series], sequence: str) -> list[list[Series]]:
    versions = grouped(files, _version)
    if len(versions) > 1 and settings_of(versions[0]) == settings_of(versions[-1]) and len(settings_of(files)) > 1:
        return [part for version in versions for part in _versions_and_trains(version, sequence)]
    trains = [run for run in grouped(files, _run) if len(settings_of(run)) >= 3]
    in_trains = [frame for train in trains for series in train for frame in series.frames()]
    apart = conventions_of(sequence).keeps_trains_apart(in_trains, [f for series in files for f in series.frames()])
    rest = [series for series in files if not any(series in train for train in trains)]
    return [part for part in (*trains, rest) if part] if apart else [files]


def _scans(files: list[Series]) -> list[list[Series]]:
    """By series, in the order of scanning. Without numbers that order is unknown, and the files count as one."""
    if not all(series.number for series in files):
        return [files]
    return sorted(grouped(files, lambda series: series.number), key=lambda scan: scan[0].number or 0)


def _cut(files: list[Series], starts_anew: Callable[[list[Series], list[Series]], bool]) -> list[list[Series]]:
    """A part starts with each scan that `starts_anew` after those before it. The files keep their order."""
    first, *rest = _scans(files)
    parts = [list(first)]
    for scan in rest:
        if starts_anew(parts[-1], scan):
            parts.append([])
        parts[-1] += scan
    return [[series for series in files if series in part] for part in parts]


def _repeated_whole(files: list[Series]) -> list[list[Series]]:
    """A measurement that was run again is another fit. Scans that were each repeated in turn are one."""
    parts = _cut(files, lambda earlier, scan: settings_of(scan) <= settings_of(earlier))
    is_whole = len(settings_of(files)) > 1 and all(settings_of(part) == settings_of(files) for part in parts)
    return parts if is_whole else [files]


def separate_fits(files: list[Series], sequence: str, vouched: bool) -> list[list[Series]]:
    """The files, in parts where each is a whole measurement. Other repeats stay together, and average in the fit.

    Where names or the user have `vouched` for them, a measurement that was run twice is one fit too.
    """

    def starts_anew(earlier: list[Series], scan: list[Series]) -> bool:
        frames = ([frame for series in own for frame in series.frames()] for own in (earlier, scan))
        return conventions_of(sequence).starts_anew(*frames)

    parts = [own for part in _versions_and_trains(files, sequence) for own in _cut(part, starts_anew)]
    return parts if vouched else [own for part in parts for own in _repeated_whole(part)]


def time_series_among(files: list[Series]) -> list[Series]:
    """The files of a setting that is repeated far more often than the others, as when a bolus is followed."""
    counts = Counter(tuple(sorted(each.settings.items())) for series in files for each in series.volumes.values())
    if len(counts) < 3:  # the others must be a measurement without it
        return []
    (setting, most), (_, next_most) = counts.most_common(2)
    if most < _TIME_SERIES or most <= 2 * next_most:
        return []
    return [series for series in files if settings_of([series]) == {setting}]
