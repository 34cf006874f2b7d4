"""The Gaussian kernel, exact and by random Fourier features.

Inputs are (inputs, voxels), already divided by the bandwidth, with a last row of ones.
"""

from dataclasses import dataclass

import numpy as np

from perk_cli.physics.tissue import Array


@dataclass(frozen=True)
class RandomFeatures:
    """cos(frequencies @ inputs). The last column of `frequencies` (features, inputs) holds the phases."""

    frequencies: Array

    @classmethod
    def draw(cls, features: int, inputs: int, rng: np.random.Generator) -> "RandomFeatures":
        phases = rng.uniform(-np.pi, np.pi, (features, 1))
        return cls(np.hstack([rng.standard_normal((features, inputs)), phases]).astype(np.float32))

    @property
    def table(self) -> Array:
        return self.frequencies

    def lift(self, inputs: Array, out: Array | None = None) -> Array:
        out = np.matmul(self.frequencies, inputs, out=out)
        return np.cos(out, out=out)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Mean and covariance of the features of one Gaussian input with a diagonal covariance."""
        frequencies = self.frequencies.astype(np.float64)
        phase = frequencies @ mean
        shared = (frequencies * variance) @ frequencies.T
        damping = np.exp(-0.5 * np.diag(shared))
        cosine, sine = damping * np.cos(phase), damping * np.sin(phase)
        even = 2 * np.sinh(shared / 2) ** 2
        return cosine, np.outer(cosine, cosine) * even + np.outer(sine, sine) * np.sinh(shared)


@dataclass(frozen=True)
class ExactKernel:
    """exp(−|input − centre|² / 2) for each training sample, in float64. `centres` is (samples, inputs)."""

    centres: Array

    @property
    def table(self) -> Array:
        return self.centres

    def lift(self, inputs: Array, out: Array | None = None) -> Array:
        inputs = inputs.astype(np.float64, copy=False)
        out = np.matmul(self.centres, inputs, out=out)
        out -= 0.5 * np.square(self.centres).sum(axis=1, keepdims=True)
        out -= 0.5 * np.square(inputs).sum(axis=0)
        return np.exp(out, out=out)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The paper's closed forms, with their difference taken inside `expm1` so that it keeps its digits."""
        gap = mean - self.centres
        once, twice = 1 + variance, 1 + 2 * variance
        expected = np.exp(-0.5 * (gap**2 / once + np.log(once)).sum(axis=1))
        own = -0.5 * (gap**2 * variance**2 / (once * twice)).sum(axis=1)
        shared = (gap * variance / twice) @ gap.T + 0.5 * np.log1p(variance**2 / twice).sum()
        return expected, np.outer(expected, expected) * np.expm1(shared + own + own[:, None])


Kernel = RandomFeatures | ExactKernel
