"""Prior distributions of latent and known parameters."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from perk_cli.physics.schema import Section, SettingError, lower_case
from perk_cli.physics.tissue import Array

RANGE_KEYS = ("range", "range_ms", "range_hz")
_QUANTILES = 513
"""These bound 512 intervals of 0.2% of the probability each. Fewer flatten narrow peaks and the tails, and more
lengthen the protocol that a model file holds."""


class Prior(Section):
    """A distribution within a range.

    An empirical prior is a table of equally spaced `quantiles`, filled in before training from earlier
    `maps` or, for a known parameter, from the map at hand.
    """

    prior: Annotated[Literal["uniform", "loguniform", "empirical"], BeforeValidator(lower_case)]
    range: tuple[float, float] | None = None
    range_ms: tuple[float, float] | None = None
    range_hz: tuple[float, float] | None = None
    maps: tuple[str, ...] = ()
    quantiles: tuple[float, ...] = Field(default=(), max_length=10_000)
    flag_bounds: bool = True

    @model_validator(mode="after")
    def _valid(self) -> Self:
        if sum(getattr(self, key) is not None for key in RANGE_KEYS) != 1:
            raise SettingError("give one range: range_ms for a time, range_hz for a frequency, else range.")
        low, high = self.stated
        if low >= high:
            raise SettingError(f"[{low:g}, {high:g}] is reversed or empty. Put the lower end first.", self.key)
        if self.logarithmic and low <= 0:
            raise SettingError("this range must start above 0.", self.key)
        if (self.maps or self.quantiles) and self.prior != "empirical":
            raise SettingError("maps and quantiles go with 'prior: empirical'.", "prior")
        table = self.quantiles
        if table and not (low <= table[0] < table[-1] <= high and list(table) == sorted(table)):
            raise SettingError("quantiles must rise, and lie within the range.", "quantiles")
        return self

    @property
    def key(self) -> str:
        """The key under which the range was given."""
        return next(key for key in RANGE_KEYS if getattr(self, key) is not None)

    @property
    def stated(self) -> tuple[float, float]:
        """The range as the protocol gives it."""
        return getattr(self, self.key)

    @property
    def support(self) -> tuple[float, float]:
        """Where training samples lie."""
        return (self.quantiles[0], self.quantiles[-1]) if self.quantiles else self.stated

    @property
    def logarithmic(self) -> bool:
        """Whether the estimator works on the parameter's logarithm: for times, and log-uniform priors."""
        return self.prior == "loguniform" or self.range_ms is not None

    @property
    def unfitted(self) -> bool:
        """Whether this is an empirical prior that still lacks its table."""
        return self.prior == "empirical" and not self.quantiles

    def quantile(self, share: Array) -> Array:
        """The inverse of the cumulative distribution."""
        low, high = self.support
        if self.quantiles:
            return np.interp(share, np.linspace(0, 1, len(self.quantiles)), self.quantiles)
        return low * (high / low) ** share if self.prior == "loguniform" else low + (high - low) * share

    def fitted_to(self, values: Array) -> Self:
        """A Gaussian kernel density of `values`, with the normal-reference bandwidth, clipped to the range."""
        low, high = self.stated
        values = values.astype(np.float64)
        spread = np.median(np.abs(values - np.median(values))) / 0.6745 or values.std()
        width = max(spread * (4 / (3 * values.size)) ** 0.2, 1e-3 * (high - low))
        edges = np.linspace(max(low, values.min() - 3 * width), min(high, values.max() + 3 * width), 1025)
        centres = (edges[1:] + edges[:-1]) / 2
        density = np.exp(-0.5 * ((centres[:, None] - centres) / width) ** 2) @ np.histogram(values, edges)[0]
        cumulative = np.concatenate([[0], np.cumsum(density + 1e-9 * density.max())])
        table = np.interp(np.linspace(0, cumulative[-1], _QUANTILES), cumulative, edges)
        return self.model_copy(update={"quantiles": tuple(table.tolist()), "maps": ()})
