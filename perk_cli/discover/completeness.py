"""What is missing from the series of a fit: slices, echoes, or a scan that came out on another grid."""

import re
from collections.abc import Iterator

import numpy as np

from perk_cli.discover.likeness import setting_of
from perk_cli.discover.repeats import settings_of
from perk_cli.files.images import stem
from perk_cli.files.scanner.scans import Scan
from perk_cli.files.scanner.stacks import is_cut_short
from perk_cli.files.series import Series, on_one_grid
from perk_cli.runtime.errors import listing
from perk_cli.runtime.findings import Finding, finding
from perk_cli.runtime.groups import grouped
from perk_cli.runtime.options import Inputs


def _missing_slices(series: Series, names: set[str]) -> Iterator[str]:
    if isinstance(series.source, Scan):
        yield from (f"{series.label}: {fault}." for fault in series.source.faults)
    elif f"{stem(series.path)}_Eq_1" in names:
        yield f"{series.label}: dcm2niix found its slices unevenly spaced, as when one is missing, and closed the gap."


def _echo_numbers(files: list[Series]) -> set[int]:
    return {int(number) for series in files for number in series.sidecar.readable("EchoNumber")}


def _missing_echoes(fitted: list[Series], every: list[Series]) -> Iterator[str]:
    """Whoever converts files may leave out the first echoes or the last on purpose. A scanner's export has them all."""
    for own in grouped(fitted, lambda series: series.number):
        first = own[0]
        if not first.number or len(_echo_numbers(own)) < 2:
            continue
        present = _echo_numbers([series for series in every if series.number == first.number])
        low, high = min(present), max(present)
        if isinstance(first.source, Scan):
            named = re.search(r"\b(?:se|fl)[23]d(\d+)", first.facts["name"])
            low, high = 1, max(high, int(first.sidecar.optional("NumberOfEchoes") or (named[1] if named else 0)))
        missing = sorted(set(range(low, min(high, 10 * max(present)) + 1)) - present)
        steps = np.diff(sorted({setting_of(series, "te_ms") or 0 for series in own}))
        if len(steps) > 1 and steps.max() < 1.5 * steps.min():  # Philips may give a number in between to its own map
            missing = [number for number in missing if not min(present) < number < max(present)]
        if missing:
            yield f"{first.label}: echo {listing(missing)} of its series is missing."


def _is_torn_from(other: Series, series: Series) -> bool:
    """Whether a file would be in the fit of `series`, but for its number of slices."""
    if other.identity.kind is not series.identity.kind or other.part != series.part or on_one_grid(other, series):
        return False
    if other.source is None or series.source is None:
        return False
    if isinstance(other.source, Scan) and isinstance(series.source, Scan):
        return is_cut_short(other.source.stack, series.source.stack) or is_cut_short(
            series.source.stack, other.source.stack
        )
    shapes = other.source.grid.shape3, series.source.grid.shape3
    if sum(one != two for one, two in zip(*shapes, strict=True)) != 1:
        return False
    return bool(series.number) and other.number == series.number and setting_of(other, "te_ms") is not None


def incomplete(inputs: Inputs, every: list[Series]) -> list[Finding]:
    """Warnings for the files of a fit and its κ, among `every` file of their examination."""
    sound = [series for series in every if not series.fault]
    names, labels = {stem(series.path) for series in every}, {*inputs.images, inputs.kappa, *inputs.kappa_scans}
    fitted = [series for series in sound if series.label in labels]
    causes = [cause for series in fitted for cause in _missing_slices(series, names)]
    causes += _missing_echoes(fitted, sound)
    firsts = [own[0] for own in grouped(fitted, lambda series: series.number)]
    known = settings_of(fitted)  # a scan that was stopped and run again is no loss
    others = [each for each in sound if each.label not in labels and not settings_of([each]) <= known]
    torn = [each.label for each in others if any(_is_torn_from(each, first) for first in firsts)]
    if torn:
        causes.append(
            f"{listing(torn, 3)}: left out of the fit of its neighbours, since it has another number of slices."
        )
    return [finding("incomplete-series", cause) for cause in causes]
