"""Scans on one grid that must not be one fit: separate echo trains, copies, and other versions of the same images."""

from collections.abc import Callable, Hashable

import numpy as np

from perk_cli.checks.headers import has_contrast, is_normalised, is_unwarped
from perk_cli.files.images import read_volumes
from perk_cli.files.series import Series, on_one_grid
from perk_cli.sequences.registry import conventions_of


def _parted(files: list[Series], key: Callable[[Series], Hashable]) -> list[list[Series]]:
    parts: dict[Hashable, list[Series]] = {}
    for series in files:
        parts.setdefault(key(series), []).append(series)
    return list(parts.values())


def _settings(files: list[Series]) -> set[Hashable]:
    return {tuple(sorted(each.settings.items())) for series in files for each in series.volumes.values()}


def _version(series: Series) -> Hashable:
    corrected = "moco" in series.sidecar.words("ImageType").split()
    return has_contrast(series.sidecar), is_normalised(series.sidecar), is_unwarped(series.sidecar), corrected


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
        return (_run(series), timed, _version(series), frozenset(_settings([series]))) if timed else series

    copies = [each for first, *rest in _parted(files, identity) for each in rest if _same_voxels(first, each)]
    return [series for series in files if series not in copies]


def separate_fits(files: list[Series], sequence: str) -> list[list[Series]]:
    """The files, in parts where each is a whole measurement. Other repeats stay together, and average in the fit."""
    versions = _parted(files, _version)
    if len(versions) > 1 and _settings(versions[0]) == _settings(versions[-1]) and len(_settings(files)) > 1:
        return [part for version in versions for part in separate_fits(version, sequence)]
    trains = [run for run in _parted(files, _run) if len(_settings(run)) >= 3]
    in_trains = [frame for train in trains for series in train for frame in series.frames()]
    apart = conventions_of(sequence).keeps_trains_apart(in_trains, [f for series in files for f in series.frames()])
    rest = [series for series in files if not any(series in train for train in trains)]
    return [part for part in (*trains, rest) if part] if apart else [files]
