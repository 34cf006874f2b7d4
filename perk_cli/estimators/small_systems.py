"""One small linear system for each voxel, solved by array arithmetic across the voxels."""

import numpy as np

from perk_cli.physics.tissue import Array

Triangle = list[list[Array]]
"""The lower triangle of a symmetric matrix: entry [i][j], for j ≤ i, has shape (voxels,)."""


def dot(a: Array, b: Array) -> Array:
    """Inner products over the images: (..., images, voxels) with (images, voxels)."""
    if b.shape[-1] == 1:  # einsum would sum a lone voxel in another order, and so round it differently
        return dot(a.repeat(2, axis=-1), b.repeat(2, axis=-1))[..., :1]
    return np.einsum("...dv,dv->...v", a, b)


def gram(columns: Array) -> Triangle:
    """The inner products of `columns` (columns, images, voxels) with each other."""
    return [list(dot(columns[: i + 1], columns[i])) for i in range(len(columns))]


def solve(matrix: Triangle, right: Array) -> Array:
    """Gaussian elimination without pivoting, for positive definite matrices. `right` is (size, voxels)."""
    size = len(matrix)
    rows, x = [list(row) for row in matrix], right.copy()
    for k in range(size):
        for i in range(k + 1, size):
            factor = rows[i][k] / rows[k][k]
            x[i] -= factor * x[k]
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - factor * rows[j][k]
    for k in reversed(range(size)):
        for i in range(k + 1, size):
            x[k] -= rows[i][k] * x[i]
        x[k] /= rows[k][k]
    return x


def inverse_diagonal(matrix: Triangle) -> Array:
    """The diagonal of the inverse of a positive definite matrix: (size, voxels)."""
    size, like = len(matrix), matrix[0][0]
    units = np.eye(size, dtype=like.dtype)[:, :, None] + np.zeros_like(like)
    return np.array([solve(matrix, units[k])[k] for k in range(size)])
