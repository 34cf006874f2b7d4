"""The Gaussian kernel, exact and by random Fourier features.

Inputs are (inputs, voxels), already divided by the bandwidth, with a last row of ones.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from perk_cli.physics.tissue import Array

_SERIES_TERMS = 7000
"""This allows all 12 orders for up to five images (6,188 terms), and 7 for eight. More terms take longer, and fewer
leave more to the tail, which suffers from rounding."""


@dataclass(frozen=True)
class RandomFeatures:
    """cos(frequencies @ inputs). The last column of `frequencies` (features, inputs) holds the phases."""

    frequencies: Array

    @classmethod
    def draw(cls, features: int, inputs: int, rng: np.random.Generator) -> "RandomFeatures":
        """Features whose products approach a Gaussian kernel of unit width."""
        phases = rng.uniform(-np.pi, np.pi, (features, 1))
        return cls(np.hstack([rng.standard_normal((features, inputs)), phases]).astype(np.float32))

    @property
    def table(self) -> Array:
        return self.frequencies

    def lift(self, inputs: Array, out: Array | None = None) -> Array:
        """The features of `inputs`: (features, voxels)."""
        out = np.matmul(self.frequencies, inputs, out=out)
        return np.cos(out, out=out)

    def moments(self, weights: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Mean and covariance of weights @ features, for one Gaussian input with a diagonal covariance."""
        frequencies = self.frequencies.astype(np.float64)
        phase = frequencies @ mean
        shared = (frequencies * variance) @ frequencies.T
        damped = weights * np.exp(-0.5 * np.diag(shared))
        cosine, sine = damped * np.cos(phase), damped * np.sin(phase)
        return cosine.sum(axis=1), cosine @ (2 * np.sinh(shared / 2) ** 2) @ cosine.T + sine @ np.sinh(shared) @ sine.T


@dataclass(frozen=True)
class ExactKernel:
    """exp(−|input − centre|² / 2) for each training sample, in float64. `centres` is (samples, inputs)."""

    centres: Array

    @property
    def table(self) -> Array:
        return self.centres

    def lift(self, inputs: Array, out: Array | None = None) -> Array:
        """The kernel between each training sample and `inputs`: (samples, voxels)."""
        inputs = inputs.astype(np.float64, copy=False)
        out = np.matmul(self.centres, inputs, out=out)
        out -= 0.5 * np.square(self.centres).sum(axis=1, keepdims=True)
        out -= 0.5 * np.square(inputs).sum(axis=0)
        return np.exp(out, out=out)

    def moments(self, weights: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The paper's closed forms.

        The weights are huge and of both signs, so exp(slopes · slopes′) is expanded, and each term is summed
        over the samples before it is squared. Taken as one matrix, the covariance would be mostly rounding.
        """
        gap = mean - self.centres
        once, twice = 1 + variance, 1 + 2 * variance
        expected = weights * np.exp(-0.5 * (gap**2 / once + np.log(once)).sum(axis=1))
        excess = np.expm1(
            (0.25 * np.log1p(variance**2 / twice) - 0.5 * (gap * variance) ** 2 / (once * twice)).sum(axis=1)
        )
        lifted, slopes = expected * (1 + excess), gap * np.sqrt(variance / twice)
        total, extra = expected.sum(axis=1), expected @ excess
        covariance = np.outer(extra, total + extra) + np.outer(total, extra)
        noisy = slopes.T[variance > 0]
        orders = max(n for n in range(1, 13) if n == 1 or math.comb(len(noisy) + n, n) <= _SERIES_TERMS)
        for order in range(1, orders + 1):
            for factors in combinations_with_replacement(range(len(noisy)), order):
                term = lifted @ noisy[list(factors)].prod(axis=0)
                covariance += np.outer(term, term) / math.prod(map(math.factorial, Counter(factors).values()))
        shared = slopes @ slopes.T
        tail = np.polyval([1 / math.factorial(n) for n in range(orders + 10, orders, -1)], shared) * shared ** (
            orders + 1
        )
        return total, covariance + lifted @ tail @ lifted.T


Kernel = RandomFeatures | ExactKernel
