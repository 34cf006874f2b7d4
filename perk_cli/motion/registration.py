"""The rigid motion between two volumes of any contrast, by SimpleITK's Mattes mutual information."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from perk_cli.motion.rigid import THIN, covered, resampled, rigid_parts
from perk_cli.physics.tissue import Array

_MOST_VOXELS = 1_500_000
"""Larger volumes are registered as block means, so 256×256×176 at 1 mm is worked at 2 mm. More voxels cost time and
memory, and fewer cost accuracy."""
_SAMPLES = (20_000, 40_000, 120_000)
"""Voxels sampled from the coarsest level to the finest, which has 12 for each cell of a 100 × 100 joint histogram.
Fewer make the metric noisy, and each step's time grows with them."""
_SEED = 1
"""Any fixed seed makes runs repeatable, except 0, which makes SimpleITK seed from the clock."""
_LEAST_VOXELS = 0.1
"""A smaller motion changes a sharp edge's voxel by under a tenth of its contrast, which is not worth the blur of
resampling. Lower would resample still scans for the search's own error."""
_SMALL_VOXELS = 0.3
"""A smaller motion may be a bias between two contrasts, so it needs a clear gain, and its refusal counts as stillness.
Higher would leave real motion in place."""
_MARGIN, _LEAST_GAIN_IF_SMALL = 1.004, 1.015
"""How much better the edges must agree. Resampling blurs, so a small motion must earn it."""
_MOST_DEGREES = 20
"""A head in a coil seldom turns further, so a larger turn is taken for a false match. Lower would refuse real
motion."""
_MOST_SHARE = 0.2
"""The longest shift, as a share of the longest side: 51 mm of 256. More is likelier a false match or a wrong header,
and lower would refuse a subject who was positioned again."""


@dataclass(frozen=True)
class Verdict:
    """`matrix` takes a voxel of the fixed volume to the moving one's.

    The `state` is moved; still, where it is too little to undo; or worse or implausible, where it is refused.
    """

    state: str
    matrix: Array


def coarsened(volume: Array, voxel_mm: Array, least_mm: float) -> tuple[Array, Array]:
    """Block means with sides of about `least_mm`, and the matrix from their indices to the volume's."""
    factors = np.clip(np.round(least_mm / voxel_mm), 1, np.maximum(np.array(volume.shape) // THIN, 1)).astype(int)
    for axis, factor in enumerate(factors.tolist()):
        lines = np.moveaxis(volume, axis, 0)
        kept = len(lines) // factor * factor
        volume = np.moveaxis(lines[:kept].reshape(-1, factor, *lines.shape[1:]).mean(axis=1), 0, axis)
    matrix = np.diag([*factors, 1.0])
    matrix[:3, 3] = (factors - 1) / 2
    return volume, matrix


def working_mm(shape: tuple[int, ...], voxel_mm: Array) -> float:
    """The finest voxel that registration works at."""
    return float(voxel_mm.min() * np.ceil(max(np.prod(shape) / _MOST_VOXELS, 1) ** (1 / 3)))


def _image(volume: Array, voxel_mm: Array, least_mm: float, axes: list[int]) -> Any:
    """In mm along the volume's own `axes`. Of a thin volume, the middle slice stands for all."""
    import SimpleITK as sitk

    small, matrix = coarsened(volume, voxel_mm, least_mm)
    for axis in {0, 1, 2} - set(axes):
        small = small.take(small.shape[axis] // 2, axis)
    small = ndimage.gaussian_filter(np.minimum(small, np.quantile(small, 0.999)), 0.4)
    image = sitk.GetImageFromArray(np.ascontiguousarray(small.T, np.float32))
    image.SetSpacing((np.diag(matrix)[axes] * voxel_mm[axes]).tolist())
    image.SetOrigin((matrix[axes, 3] * voxel_mm[axes]).tolist())
    return image


def _search(fixed: Array, moving: Array, voxel_mm: Array, axes: list[int]) -> Array:
    """From coarse to fine, on one thread, since ITK's sums would else depend on the threads' timing."""
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    transform: Any = sitk.Euler3DTransform() if len(axes) == 3 else sitk.Euler2DTransform()
    centre = (np.array(fixed.shape) - 1)[axes] * voxel_mm[axes] / 2
    transform.SetCenter(centre.tolist())
    finest = working_mm(fixed.shape, voxel_mm)
    for least_mm, samples in zip((4 * finest, 2 * finest, finest), _SAMPLES, strict=True):
        still, moved = (_image(volume, voxel_mm, least_mm, axes) for volume in (fixed, moving))
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(100 if still.GetNumberOfPixels() > 20_000 else 32)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(min(1.0, samples / still.GetNumberOfPixels()), _SEED)
        method.MetricUseFixedImageGradientFilterOff()
        method.MetricUseMovingImageGradientFilterOff()
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(0.25 * least_mm, 0.008 * least_mm, 60, 0.6, 1e-12)
        # A turn of one radian moves the object's rim by about this many mm.
        turns = transform.GetNumberOfParameters() - len(axes)
        method.SetOptimizerScales([float(np.mean(centre) * 0.6) ** 2] * turns + [1.0] * len(axes))
        method.SetInitialTransform(transform, inPlace=True)
        method.Execute(still, moved)
    turn, in_mm = np.reshape(transform.GetMatrix(), (len(axes), -1)), np.eye(4)
    in_mm[np.ix_(axes, axes)], in_mm[axes, 3] = turn, transform.GetTranslation() + centre - turn @ centre
    return in_mm


def _gradients(volume: Array, axes: list[int]) -> Array:
    """Of about unit length at any clear edge, and short where there is only noise."""
    smooth = ndimage.gaussian_filter(volume, [float(axis in axes) for axis in range(3)])
    slopes = np.array(np.gradient(smooth, axis=axes))
    energy = np.square(slopes).sum(axis=0)
    return slopes / np.sqrt(energy + energy.mean() + 1e-30)


def _gains(fixed: Array, moving: Array, voxel_mm: Array, axes: list[int], matrix: Array) -> tuple[float, float]:
    """How many times better the edges agree after `matrix`: than before, and than after its opposite.

    The opposite blurs alike. This measure shares nothing with the one that found the motion.
    """
    least_mm = working_mm(fixed.shape, voxel_mm)
    (still, blocks), (moved, _) = (coarsened(volume, voxel_mm, least_mm) for volume in (fixed, moving))
    matrix = np.linalg.inv(blocks) @ matrix @ blocks
    edges, inside = _gradients(still, axes), covered(matrix, moved.shape, still.shape)
    before, after, opposite = (
        np.square((edges * _gradients(volume, axes)).sum(axis=0))[inside].sum(dtype=float) + 1e-30
        for volume in (moved, *(resampled(moved, each, still.shape) for each in (matrix, np.linalg.inv(matrix))))
    )
    return float(after / before), float(after / opposite)


def largest_move(matrix: Array, shape: tuple[int, ...]) -> Array:
    """How far `matrix` moves the worst of six points at the rim of a typical object, in voxels along each axis."""
    middle = (np.array(shape) - 1) / 2
    points = middle + 0.7 * np.vstack([np.diag(middle), -np.diag(middle)])
    moves = points @ matrix[:3, :3].T + matrix[:3, 3] - points
    return moves[np.linalg.norm(moves, axis=1).argmax()]


def is_still(matrix: Array, shape: tuple[int, ...]) -> bool:
    """Whether it moves too little to be worth the blur of resampling."""
    return bool(np.linalg.norm(largest_move(matrix, shape)) < _LEAST_VOXELS)


def register(fixed: Array, moving: Array, voxel_mm: Array) -> Verdict:
    """The motion between two finite magnitudes on one grid, if there is a trustworthy one."""
    axes, identity = [axis for axis in range(3) if fixed.shape[axis] >= THIN], np.eye(4)
    try:
        in_mm = _search(fixed / (fixed.max() or 1), moving / (moving.max() or 1), voxel_mm, axes)
    except RuntimeError:  # ITK gives up once the images hardly overlap, or one is blank
        return Verdict("implausible", identity)
    scale = np.diag([*voxel_mm, 1.0])
    matrix = np.linalg.inv(scale) @ in_mm @ scale
    if is_still(matrix, fixed.shape):
        return Verdict("still", matrix)
    gain, over_opposite = _gains(fixed / fixed.max(), moving / moving.max(), voxel_mm, axes, matrix)
    is_small = np.linalg.norm(largest_move(matrix, fixed.shape)) < _SMALL_VOXELS
    if gain < 1 / _MARGIN or over_opposite < _MARGIN:
        return Verdict("still" if is_small else "worse", identity)
    if is_small and gain < _LEAST_GAIN_IF_SMALL:
        return Verdict("still", matrix)
    degrees = np.degrees(np.arccos(np.clip((np.trace(in_mm) - 2) / 2, -1, 1)))
    shift = rigid_parts(in_mm, (np.array(fixed.shape) - 1) * voxel_mm / 2)[0]
    if degrees > _MOST_DEGREES or np.linalg.norm(shift) > _MOST_SHARE * np.max(voxel_mm * fixed.shape):
        return Verdict("implausible", identity)
    return Verdict("moved", matrix)
