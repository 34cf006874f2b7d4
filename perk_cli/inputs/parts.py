"""Images that come in two files: a magnitude with its phase, or a real part with its imaginary one."""

from difflib import SequenceMatcher

import numpy as np

from perk_cli.files.grid import reorientation
from perk_cli.inputs.identify import IMAGINARY, MAGNITUDE, PHASE, REAL
from perk_cli.inputs.series import Series
from perk_cli.runtime.errors import PerkError

_HALF_TURNS = (np.pi, 180.0, 3142.0, 4096.0, 32768.0)
"""What means π in phase images that go below zero: radians, degrees, Philips, Siemens, and all of 16 bits."""
_WHOLE_TURNS = (2 * np.pi, 360.0, 4096.0, 6284.0, 65536.0)


def _alike(first: Series, second: Series) -> bool:
    """Whether two files may be parts of one image."""
    if first.source and second.source and not reorientation(first.source.grid, second.source.grid):
        return False
    if first.volumes.keys() != second.volumes.keys():
        return False
    pairs = zip(first.volumes.values(), second.volumes.values(), strict=True)
    return all(a.settings[key] == b.settings[key] for a, b in pairs for key in a.settings.keys() & b.settings)


def _twin(series: Series, others: list[Series]) -> Series | None:
    """Of the files that are alike, the nearest by series number, and then by name."""

    def nearness(other: Series) -> tuple[float, float]:
        numbers = [each.sidecar.number("SeriesNumber") or 0 for each in (series, other)]
        return -abs(numbers[0] - numbers[1]), SequenceMatcher(None, series.label, other.label).ratio()

    return max((other for other in others if _alike(series, other)), key=nearness, default=None)


def join_parts(files: list[Series]) -> dict[Series, Series | None]:
    """Each file that stands for an image, with its other part if it has one. What is superfluous is left out."""
    left = {part: [series for series in files if series.part == part] for part in (PHASE, REAL, IMAGINARY)}
    with_settings = [real for real in left[REAL] if any(each.settings for each in real.volumes.values())]
    joined: dict[Series, Series | None] = {}
    for series in files:
        if series.part == REAL or (series.part == MAGNITUDE and not _twin(series, with_settings)):
            others = left[IMAGINARY if series.part == REAL else PHASE]
            joined[series] = twin = _twin(series, others)
            if twin:
                others.remove(twin)
    return joined


def has_sign(series: Series, partner: Series | None) -> bool:
    """Whether the headers show that an image comes with a sign or a phase."""
    is_complex = series.source is not None and series.source.is_complex and series.source.format != "mat"
    return is_complex or partner is not None or series.part == REAL


def radians_per_unit(low: float, high: float, label: str) -> float:
    """The unit of phase images whose values span `low` to `high`. An offset is common to all, and does no harm."""
    turns = [2 * half for half in _HALF_TURNS] if low < 0 else list(_WHOLE_TURNS)
    needed = 2 * max(-low, high) if low < 0 else high
    turn = next((turn for turn in turns if needed <= 1.002 * turn), None)
    if turn is None or needed < 0.45 * turn:
        raise PerkError(f"{label}: its phase spans {low:g} to {high:g}, in no unit that perk knows. Give radians.")
    return 2 * np.pi / turn
