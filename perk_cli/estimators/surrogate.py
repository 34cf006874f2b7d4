"""A learned copy of a costly signal model: a sparse Chebyshev series over the prior's box."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from perk_cli.engine.control import choose, loop
from perk_cli.engine.traced import is_traced
from perk_cli.physics.tissue import Array
from perk_cli.runtime.parallel import spans

MAX_ERROR = 1e-3
_TAIL = 1e-5
_SLOPE_TAIL = 1e-4
"""A slope only steers the steps, so it can do with far fewer terms than the signal."""
_PROBE_NODES = 64
_SUMS_AT_ONCE = 16
_MAX_GRID_VALUES = 20_000_000
_MAX_GRID_POINTS = 200_000


@dataclass(frozen=True)
class Surrogate:
    """signal = coefficients @ Π_axis T_degree(position), with each position in [−1, 1].

    `degrees` is (terms, axes) and `coefficients` (outputs, terms). `error` is the largest relative
    error of the signal vector on unseen tissue.
    """

    degrees: Array
    coefficients: Array
    error: float

    def combine(self, coefficients: Array, position: Array) -> Array:
        """The series with any `coefficients` (rows, terms) at `position` (axes, voxels)."""
        if is_traced(position):
            return self._combine_in_kernel(coefficients, position)
        polynomials = [
            chebyshev.chebvander(row.astype(np.float32), int(degrees.max())).T.astype(np.float32, copy=False)
            for row, degrees in zip(position, self.degrees.T, strict=True)
        ]
        out = np.empty((len(coefficients), position.shape[1]), np.float32)
        for span in spans(position.shape[1], max(64, 2**17 // len(self.degrees) // 64 * 64)):
            basis = polynomials[0][self.degrees[:, 0], span]
            for axis in range(1, len(polynomials)):
                basis *= polynomials[axis][self.degrees[:, axis], span]
            np.matmul(coefficients, basis, out=out[:, span])
        return out

    def _combine_in_kernel(self, coefficients: Array, position: Array) -> Array:
        """The same as loops over the terms, each for as many rows as there are registers to sum them in."""
        axes = len(position)
        polynomials = []
        for x, degrees in zip(position, self.degrees.T, strict=True):
            rising = [0 * x + 1, x]
            while len(rising) <= degrees.max():
                rising.append(2 * x * rising[-1] - rising[-2])
            polynomials.append(np.stack(rising))

        def add_term(sums: Array, polynomials: tuple[Array, ...], row: Array) -> tuple[Array, bool]:
            factors = np.stack([choose(each, degree) for each, degree in zip(polynomials, row, strict=False)])
            return sums + row[axes:] * np.multiply.reduce(factors, axis=0), True

        groups = np.array_split(coefficients, -(-len(coefficients) // _SUMS_AT_ONCE))
        tables = [
            np.hstack([self.degrees, group.T])[group.any(axis=0) | (np.arange(len(self.degrees)) == 0)]
            for group in groups
        ]
        return np.concatenate(
            [loop(add_term, np.zeros((len(rows.T) - axes, 1)), tuple(polynomials), rows) for rows in tables]
        )

    def derivative(self, axis: int) -> Array:
        """The coefficients of the derivative along an axis. Every lower degree of a term is a term too."""
        index = {tuple(degrees): term for term, degrees in enumerate(self.degrees.tolist())}
        source, out = self.coefficients.T.astype(np.float64), np.zeros(self.coefficients.T.shape)
        for degrees, term in index.items():
            for lower in range(degrees[axis] - 1, -1, -2):
                target = index[(*degrees[:axis], lower, *degrees[axis + 1 :])]
                out[target] += source[term] * degrees[axis] * (2 if lower else 1)
        size = np.linalg.norm(out, axis=1)
        out[size < _SLOPE_TAIL * size.max()] = 0
        return out.T.astype(np.float32)


def _transform(samples: Array, axis: int) -> Array:
    """Chebyshev coefficients from values at the Chebyshev nodes along an axis."""
    count = samples.shape[axis]
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
    return np.moveaxis(np.tensordot(inverse, samples, (1, axis)), 0, axis)


def _nodes_needed(model: Callable[[Array], Array], axis: int, through: Array) -> int:
    lines = np.repeat(through[:, :, None], _PROBE_NODES, axis=2)
    lines[axis] = chebyshev.chebpts1(_PROBE_NODES)
    samples = model(lines.reshape(len(through), -1)).reshape(-1, *lines.shape[1:])
    typical = np.median(np.linalg.norm(samples, axis=0), axis=1, keepdims=True)
    size = (np.linalg.norm(_transform(samples, 2), axis=0) / typical).max(axis=0)
    return max(2, int(np.flatnonzero(size > _TAIL).max(initial=0)) + 2)


def learn_surrogate(model: Callable[[Array], Array], unseen: Array) -> Surrogate | None:
    """Fit `model`, which maps (axes, points) to (outputs, points), and check it at the points `unseen`.

    None where that takes too large a grid, or misses `MAX_ERROR`.
    """
    counts = [_nodes_needed(model, axis, unseen[:, :3]) for axis in range(len(unseen))]
    truth = model(unseen)
    if np.prod(counts, dtype=float) > min(_MAX_GRID_POINTS, _MAX_GRID_VALUES / len(truth)):
        return None
    grid = np.array(np.meshgrid(*map(chebyshev.chebpts1, counts), indexing="ij"))
    series = model(grid.reshape(len(counts), -1)).reshape(-1, *counts)
    for axis in range(len(counts)):
        series = _transform(series, axis + 1)
    norms = np.linalg.norm(truth, axis=0)
    size = np.linalg.norm(series, axis=0)
    for axis in range(len(counts)):
        size = np.flip(np.maximum.accumulate(np.flip(size, axis), axis), axis)
    keep = size > 0.3 * _TAIL * np.quantile(norms, 0.1)
    degrees, coefficients = np.argwhere(keep), series[:, keep].astype(np.float32)
    learned = Surrogate(degrees, coefficients, 0.0).combine(coefficients, unseen)
    error = float((np.linalg.norm(learned - truth, axis=0) / norms).max())
    return Surrogate(degrees, coefficients, error) if error <= MAX_ERROR else None
