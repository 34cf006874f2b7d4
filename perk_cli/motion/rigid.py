"""Rigid motion: its matrices, and moving a volume by one."""

import numpy as np

from perk_cli.physics.tissue import Array
from perk_cli.runtime.parallel import ordered_map, spans

THIN = 8
"""An image with fewer slices than this moves only in their plane. Across so few, motion is poorly determined and loses
much of the slab; a higher limit ignores motion that could be undone."""
_QUADRATIC = 2
"""Higher orders ring more beside fluid. On a head at 2 mm, the 95th percentile of T2's error is least with this one."""


def rigid_matrix(translation_mm: Array, rotation_deg: Array, centre: Array) -> Array:
    """The 4 × 4 matrix that turns about x, y and then z through `centre`, and then shifts."""
    from scipy.spatial.transform import Rotation

    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", rotation_deg, degrees=True).as_matrix()
    matrix[:3, 3] = translation_mm + centre - matrix[:3, :3] @ centre
    return matrix


def rigid_parts(matrix: Array, centre: Array) -> tuple[Array, Array]:
    """The reverse of `rigid_matrix`: the translation in mm, and the angles in degrees."""
    from scipy.spatial.transform import Rotation

    angles = Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz", degrees=True)
    return matrix[:3, :3] @ centre + matrix[:3, 3] - centre, angles


def resampled(volume: Array, matrix: Array, shape: tuple[int, ...], order: int = _QUADRATIC, threads: int = 1) -> Array:
    """`volume` at `matrix` × each voxel of `shape`, by a B-spline. Beyond its edges it goes on as at them."""
    from scipy.ndimage import affine_transform, spline_filter

    if np.iscomplexobj(volume):
        real, imaginary = (resampled(part, matrix, shape, order, threads) for part in (volume.real, volume.imag))
        return real + 1j * imaginary
    # With the axes reversed, the fastest one in memory is SciPy's fastest too.
    source = spline_filter(volume.T, order, np.float32, "nearest") if order > 1 else volume.T
    turn, out = matrix[2::-1, 2::-1], np.empty(shape[::-1], np.float32)

    def fill(planes: slice) -> None:
        offset = matrix[2::-1, 3] + planes.start * turn[:, 0]
        affine_transform(source, turn, offset, output=out[planes], order=order, mode="nearest", prefilter=False)

    list(ordered_map(fill, spans(shape[2], 8), threads))
    return out.T


def covered(matrix: Array, source: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Which voxels of `shape` the `matrix` takes into a volume of the shape `source`."""
    axes, inside = np.ix_(*(np.arange(count, dtype=np.float32) for count in shape)), np.ones(shape, bool, order="F")
    for row, count in zip(matrix.astype(np.float32), source, strict=False):
        inside &= (
            np.abs(row[0] * axes[0] + row[1] * axes[1] + (row[2] * axes[2] + row[3] - (count - 1) / 2)) < count / 2
        )
    return inside
