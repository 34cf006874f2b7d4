"""One small linear system for each voxel, solved by array arithmetic across the voxels. The arrays may be traced."""

from typing import Any

import numpy as np

from perk_cli.engine.traced import is_traced, traced
from perk_cli.physics.tissue import Array

Triangle = list[list[Array]]
"""The lower triangle of a symmetric matrix: entry [i][j], for j ≤ i, has shape (voxels,)."""


def single(values: Array) -> Array:
    """In float32, as traced values are already."""
    return values if is_traced(values) else values.astype(np.float32, copy=False)


def stack_rows(rows: list[Any]) -> Array:
    """Rows of (voxels,) as one array. A row may be one number for all."""
    whole = np.stack(np.broadcast_arrays(*map(np.atleast_1d, rows)))
    return traced(whole) if is_traced(whole) else whole


def dot(a: Array, b: Array) -> Array:
    """Inner products over the images, of two arrays (images, voxels)."""
    if is_traced(a, b):
        return np.add.reduce(a * b, axis=0)
    if a.shape[-1] == b.shape[-1] == 1:  # einsum would sum a lone voxel in another order, and so round it differently
        return dot(np.tile(a, 2), np.tile(b, 2))[:1]
    return np.einsum("dv,dv->v", a, b)


def any_of(masks: Array) -> Array:
    """Where any row of (rows, voxels) is true."""
    return np.logical_or.reduce(masks, axis=0) if len(masks) else np.zeros(1, bool)


def largest(values: Array) -> Array:
    """The largest size in each column of (rows, voxels)."""
    return np.maximum.reduce(np.abs(values), axis=0)


def gram(columns: Array) -> Triangle:
    """The inner products of `columns` (columns, images, voxels) with each other."""
    return [[dot(columns[i], columns[j]) for j in range(i + 1)] for i in range(len(columns))]


def times(matrix: Triangle, vector: Array) -> Array:
    """The symmetric matrix times a vector (size, voxels)."""
    size = range(len(matrix))
    return np.stack([sum(matrix[max(i, j)][min(i, j)] * vector[j] for j in size) for i in size])


def solve(matrix: Triangle, right: Array) -> Array:
    """Gaussian elimination without pivoting, for positive definite matrices. `right` is (size, voxels)."""
    size = len(matrix)
    rows, x = [list(row) for row in matrix], list(right)
    for k in range(size):
        for i in range(k + 1, size):
            factor = rows[i][k] / rows[k][k]
            x[i] = x[i] - factor * x[k]
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - factor * rows[j][k]
    for k in reversed(range(size)):
        for i in range(k + 1, size):
            x[k] = x[k] - rows[i][k] * x[i]
        x[k] = x[k] / rows[k][k]
    return np.stack(x)


def inverse_diagonal(matrix: Triangle) -> Array:
    """The diagonal of the inverse of a positive definite matrix: (size, voxels)."""
    units = np.eye(len(matrix), dtype=np.float32)[:, :, None]
    return np.stack([solve(matrix, units[k])[k] for k in range(len(matrix))])
