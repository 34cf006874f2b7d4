"""Kernel ridge regression: moments accumulated in blocks, one eigendecomposition, and the fitted function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from perk_cli.engine.control import loop
from perk_cli.engine.elementary import cos_of_turns
from perk_cli.engine.graph import Untraceable
from perk_cli.engine.traced import elementwise, is_traced
from perk_cli.estimators.kernels import ExactKernel, Kernel, RandomFeatures
from perk_cli.estimators.small_systems import dot
from perk_cli.physics.tissue import Array
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map, single_blas, spans

Batch = Callable[[int], tuple[Array, Array]]
"""From a block's number to its regressors (inputs, samples) and targets (targets, samples)."""

_CACHE_VALUES = 2**17
"""Features are made 512 KiB of float32 at a time, to stay in a typical level 2 cache until they are used. Smaller
pieces cost more calls."""
_TRAINING_BYTES = 300e6
"""Training uses as many threads as fit their blocks in this, though it may always use two. It trades speed on many
cores against peak memory, and does not change the result."""


@dataclass(frozen=True)
class Scaling:
    """Regressors less `centre`, over `bandwidth` (the paper's Λ): each of shape (inputs,)."""

    centre: Array
    bandwidth: Array

    def apply(self, regressors: Array | Sequence[Array], width: int | None = None) -> Array:
        """Kernel inputs in float32, with a last row of ones, padded with zeros to `width` columns."""
        count = len(regressors[0])
        inputs = np.empty((len(regressors) + 1, width or count), np.float32)
        for row, out, centre in zip(regressors, inputs, self.centre.tolist(), strict=False):
            np.subtract(row, centre, out=out[:count], casting="same_kind")
        inputs[:-1, count:], inputs[-1] = 0, 1
        inputs[:-1] *= (1 / self.bandwidth[:, None]).astype(np.float32)
        return inputs


@dataclass(frozen=True)
class Regression:
    """targets = weights @ kernel(inputs) + linear @ inputs. The last column of `linear` is the offset."""

    scaling: Scaling
    kernel: Kernel
    weights: Array
    linear: Array

    def predict(self, regressors: Array | Sequence[Array]) -> Array:
        """The targets (targets, voxels) in float32, from one row for each regressor."""
        if is_traced(*regressors):
            return self._predict_in_kernel(np.stack(list(regressors)))
        count, table = len(regressors[0]), self.kernel.table
        # Every product has one shape, so a voxel's rounding does not depend on where it lies in a block.
        width = max(64, _CACHE_VALUES // len(table) // 64 * 64)
        inputs = self.scaling.apply(regressors, -(-count // width) * width)
        weights = self.weights.astype(table.dtype)
        features = np.empty((len(table), width), table.dtype)
        out = np.empty((len(weights), inputs.shape[1]), table.dtype)
        for span in spans(inputs.shape[1], width):
            np.matmul(weights, self.kernel.lift(inputs[:, span], features), out=out[:, span])
        linear = self.linear.astype(table.dtype)
        out += linear @ inputs if linear[:, :-1].any() else linear[:, -1:]
        return out[:, :count].astype(np.float32, copy=False)

    def _predict_in_kernel(self, regressors: Array) -> Array:
        """The same as a loop over the features, each of which is used as soon as it is made."""
        if isinstance(self.kernel, ExactKernel):
            raise Untraceable("the exact kernel needs float64")
        inputs = (regressors - self.scaling.centre[:, None]) / self.scaling.bandwidth[:, None]
        count = len(inputs)

        def add_feature(targets: Array, inputs: Array, row: Array) -> tuple[Array, bool]:
            turns = np.add.reduce(np.concatenate([row[count : count + 1], row[:count] * inputs]), axis=0)
            return targets + row[count + 1 :] * elementwise(cos_of_turns, turns), True

        rows = np.hstack([self.kernel.table.astype(np.float64) / (2 * np.pi), self.weights.T])
        start = np.stack([dot(row[:-1, None], inputs) + row[-1] for row in self.linear])
        return loop(add_feature, start, inputs, rows)


@dataclass(frozen=True)
class Spectrum:
    """A training set reduced to what solves it for any regularisation (the paper's ρ).

    The offset, and the affine term if there is one, carry no penalty: they are taken out first, and
    the two trends are the least-squares fits of the features and of the targets to them.
    """

    scaling: Scaling
    kernel: Kernel
    eigenvalues: Array
    eigenvectors: Array
    projected: Array
    feature_trend: Array
    target_trend: Array

    def solve(self, regularisation: Array | float) -> Regression:
        """`regularisation` is one number, or one for each target."""
        with single_blas():
            weights = (self.eigenvectors @ (self.projected / (self.eigenvalues[:, None] + regularisation))).T
            weights = weights.astype(self.kernel.table.dtype).astype(np.float64)
            trend = self.target_trend - weights @ self.feature_trend
        linear = np.zeros((len(weights), self.kernel.table.shape[1]))
        linear[:, -trend.shape[1] :] = trend
        return Regression(self.scaling, self.kernel, weights, linear)


def feature_spectrum(
    batch: Batch,
    blocks: int,
    scaling: Scaling,
    kernel: RandomFeatures,
    affine: bool,
    threads: int,
    journal: Journal,
) -> Spectrum:
    """Accumulate in float64 about the first block's mean, in block order, whatever the thread count."""
    count = len(kernel.table)

    def stacked(block: int, shift: Array) -> Array:
        regressors, targets = batch(block)
        inputs = scaling.apply(regressors)
        rest = np.vstack([targets, inputs if affine else inputs[-1:]])
        rows = np.empty((count + len(rest), inputs.shape[1]))
        for span in spans(count, max(1, _CACHE_VALUES // inputs.shape[1])):
            rows[span] = RandomFeatures(kernel.table[span]).lift(inputs) - shift[span]
        rows[count:] = rest
        return rows

    with single_blas():
        first = stacked(0, np.zeros((count, 1), np.float32))
    shift = first[:count].mean(axis=1, keepdims=True).astype(np.float32)
    total = np.zeros((len(first), len(first)))
    threads = int(np.clip(_TRAINING_BYTES // (first.nbytes + 3 * total.nbytes), min(2, threads), threads))
    del first

    def second_moments(block: int) -> Array:
        rows = stacked(block, shift)
        return rows @ rows.T

    for part in journal.progress(ordered_map(second_moments, range(blocks), threads), blocks, "training"):
        total += part
    total /= total[-1, -1]
    free = kernel.table.shape[1] if affine else 1
    with single_blas():
        trend = total[:-free, -free:] @ np.linalg.pinv(total[-free:, -free:], hermitian=True)
        covariance = total[:-free, :-free] - trend @ total[-free:, :-free]
        scale = 2 / count  # the paper's features carry sqrt(2 / Z), which sets the meaning of ρ
        values, vectors = np.linalg.eigh(scale * covariance[:count, :count])
        projected = vectors.T @ (scale * covariance[:count, count:])
    trend[:count, -1:] += shift
    return Spectrum(scaling, kernel, np.maximum(values, 0), vectors, projected, trend[:count], trend[count:])


def exact_spectrum(batch: Batch, blocks: int, scaling: Scaling, affine: bool) -> Spectrum:
    """The same from the Gram matrix."""
    with single_blas():
        regressors, targets = (np.hstack(parts) for parts in zip(*map(batch, range(blocks)), strict=True))
        inputs = scaling.apply(regressors).astype(np.float64)
        kernel = ExactKernel(np.ascontiguousarray(inputs.T))
        free = inputs if affine else inputs[-1:]
        fit, gram = np.linalg.pinv(free), kernel.lift(inputs)
        feature_trend, target_trend = gram @ fit, targets @ fit
        gram -= feature_trend @ free
        gram -= fit @ (free @ gram)
        values, vectors = np.linalg.eigh(gram / len(gram))
        projected = vectors.T @ (targets - target_trend @ free).T / len(gram)
        vectors -= fit @ (free @ vectors)
    return Spectrum(scaling, kernel, np.maximum(values, 0), vectors, projected, feature_trend, target_trend)
