"""An image's largest value, and whether the scanner clipped it there."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from perk_cli.files.stores import CHUNK_VOXELS, Voxels
from perk_cli.runtime.parallel import spans

_CONVERTER_LIMITS = (4095, 32767, 65535)
"""The largest values of 12 bits, and of 16 bits with and without a sign. Two voxels that peak at one count as
clipped."""
_LEVELS = 32
"""This many distinct values below the peak show that an image has noise. Fewer would take a noiseless phantom's
brightest tissue for clipping, and more would miss it in coarsely quantised images."""


@dataclass(frozen=True)
class Peak:
    """`ties` voxels have the largest `value`. If `piled`, they are too many to be true values."""

    value: float
    ties: int
    piled: bool


def _levels(image: Voxels, chunks: list[slice], low: float, high: float) -> Counter[float]:
    """How often each of the highest values between `low` and `high` occurs."""
    levels: Counter[float] = Counter()
    for span in chunks:
        values = image[span]
        distinct, counts = np.unique(values[(values < high) & (values > low)], return_counts=True)
        levels.update(dict(zip(distinct[-_LEVELS:].tolist(), counts[-_LEVELS:].tolist(), strict=True)))
    return levels


def find_peak(image: Voxels, size: int, step: float) -> Peak:
    """The peak over all `size` voxels. `step` is the value of one count, or 0 if that is unknown."""
    chunks = spans(size, CHUNK_VOXELS)
    peaks = []
    for span in chunks:
        values = image[span]
        peak = values.max()
        peaks.append(peak if np.isfinite(peak) else values.max(where=np.isfinite(values), initial=0))
    top = max(peaks)
    ties = sum(
        int(np.count_nonzero(image[span] == top)) for span, peak in zip(chunks, peaks, strict=True) if peak == top
    )
    if ties >= 2 and any(
        abs(float(top) / unit - limit) < 0.01 for limit in _CONVERTER_LIMITS for unit in (step or 1, 1)
    ):
        return Peak(float(top), ties, True)
    if ties < 10 or top <= 0:
        return Peak(float(top), ties, False)
    # Noise spreads true values over many levels. A noiseless phantom has few, and is not taken for clipped.
    levels = _levels(image, chunks, 0.95 * top, top)
    if len(levels) < _LEVELS:
        levels = _levels(image, chunks, 0.5 * top, top)
    piled = len(levels) >= _LEVELS and ties > 4 * max(levels[level] for level in sorted(levels)[-8:])
    return Peak(float(top), ties, piled)
