"""The coordinates that estimators search in: a step of 0.01 is small for every parameter."""

from collections.abc import Mapping

import numpy as np

from perk_cli.estimators.small_systems import single
from perk_cli.physics.priors import Prior
from perk_cli.physics.tissue import Array


class Coordinates:
    """The logarithm of a logarithmic parameter; any other divided by half its prior's width."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.names = list(priors)
        self.units = [None if p.logarithmic else (p.support[1] - p.support[0]) / 2 for p in priors.values()]
        self.support = np.array([prior.support for prior in priors.values()])
        ends = self.encode(self.support).astype(np.float32)
        self.low, self.high = ends[:, :1], ends[:, 1:]

    def encode(self, values: Array) -> Array:
        """From physical values, of shape (parameters, voxels)."""
        return np.stack([row / unit if unit else np.log(row) for row, unit in zip(values, self.units, strict=True)])

    def clip(self, values: Array) -> Array:
        """The nearest physical values inside the prior."""
        return np.clip(values, self.support[:, :1], self.support[:, 1:])

    def encode_within(self, values: Array) -> Array:
        """The nearest point inside the prior."""
        return single(self.encode(self.clip(values)))

    def decode(self, position: Array) -> Array:
        """Physical values from coordinates, of shape (parameters, voxels)."""
        return np.stack([row * unit if unit else np.exp(row) for row, unit in zip(position, self.units, strict=True)])

    def named(self, position: Array) -> dict[str, Array]:
        """The physical values at `position`, by name."""
        return dict(zip(self.names, self.decode(position), strict=True))

    def derivative(self, values: Array) -> Array:
        """The change of each physical value per unit of its coordinate."""
        return np.stack([0 * row + u if u else row for row, u in zip(values, self.units, strict=True)])
