"""A trained estimator."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.protocol import Protocol
from perk_cli.estimators.refinement import Problem, constant, project
from perk_cli.estimators.regression import Regression
from perk_cli.estimators.search import plan_search, search
from perk_cli.estimators.small_systems import any_of, dot, largest, single
from perk_cli.estimators.status import Status
from perk_cli.estimators.two_sides import refine_on_both_sides
from perk_cli.physics.tissue import Array

_ALL = np.ones((1, 1), bool)


@dataclass(frozen=True)
class Calibration:
    """What a raw-magnitude estimator takes from the images at hand.

    `means` are those of each image and each known map. `data_scale` is the median signal of the object.
    """

    m0_max: float
    sigma: float
    data_scale: float
    means: tuple[float, ...]


class Solution(NamedTuple):
    """`latent` (latent, voxels) in physical units, `m0` in those of the images, and a `Status` for each voxel."""

    latent: Array
    m0: Array
    status: Array


def normalise(signals: Array) -> tuple[Array, Array]:
    """Unit signals and their norms, at any scale that float32 holds."""
    peak = np.maximum(largest(signals), 1e-37)
    scaled = signals / peak
    length = np.sqrt(dot(scaled, scaled))
    return scaled / length, peak * length


def regressors(protocol: Protocol, signals: Array, known: Known) -> list[Array]:
    """The rows of `signals`, raw or of unit norm as the protocol has it, then the known parameters."""
    return [*signals, *(np.broadcast_to(known[name], signals.shape[1], subok=True) for name in protocol.given)]


def marked(status: Array, condition: Array, code: Status) -> Array:
    """`status`, with `code` where the condition holds."""
    return np.where(condition, np.float32(code), status)


def conclude(forward: Forward, position: Array, m0: Array, converged: Array) -> Solution:
    """A solution in physical units, with bounds and failures marked."""
    latent = forward.latent
    flagged = [prior.flag_bounds for prior in forward.protocol.latent.values()]
    at_bound = any_of(((position <= latent.low) | (position >= latent.high))[flagged])
    status = marked(marked(constant(Status.FITTED), at_bound, Status.AT_BOUND), ~converged, Status.NOT_CONVERGED)
    return Solution(latent.decode(position), np.abs(m0), status)


@dataclass(frozen=True)
class Model:
    """`errors` holds, for each parameter, its error on samples that training did not see."""

    forward: Forward
    regression: Regression
    calibration: Calibration | None = None
    errors: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def protocol(self) -> Protocol:
        """The protocol as it was trained."""
        return self.forward.protocol

    @property
    def refines(self) -> bool:
        """Whether the regression's estimate is taken on to least squares."""
        return self.protocol.training.refine

    @property
    def least_squares(self) -> bool:
        """Whether the estimate minimises the residual."""
        return self.refines

    def pinned(self, values: dict[str, float]) -> "Model":
        """The model for a scan whose whole-scan parameters have these values."""
        return replace(self, forward=self.forward.pinned(values))

    @cached_property
    def _search(self) -> Array | None:
        return plan_search(self.forward)

    def solve(
        self,
        signals: Array,
        known: Known,
        valid: Array = _ALL,
        sigma: Array | float = 0.0,
        most_steps: Array | None = None,
    ) -> Solution:
        """Estimate from `signals` (size, voxels), real or traced. Refinement leaves out the samples that are not
        `valid`.

        Two solutions are told apart only if their costs differ by more than noise of this `sigma` would explain.
        """
        forward, latent = self.forward, self.forward.latent
        unit, norm = normalise(signals)
        guess = self.regression.predict(regressors(self.protocol, signals if self.calibration else unit, known))
        if not self.refines:
            if self.calibration:
                return self._as_regressed(self.calibration, guess, signals, known)
            position = np.clip(guess, latent.low, latent.high)
            scale = project(forward.signals_at(latent.decode(position), known), unit)[0]
            return conclude(forward, position, single(scale) * norm, _ALL[0])
        start = latent.encode_within(guess[1:]) if self.calibration else guess
        problem = Problem(np.where(valid, unit, 0), known, valid, constant(0, 1))
        if self._search is None:
            end = refine_on_both_sides(forward, problem, start, most_steps)
            return conclude(forward, end.position, end.scale * norm, end.converged)
        best, ambiguous = search(forward, self._search, problem, start, single(np.square(2 * sigma / norm)))
        solution = conclude(forward, best.position, best.scale * norm, best.converged)
        return solution._replace(status=marked(solution.status, ambiguous & (solution.status == 0), Status.AMBIGUOUS))

    def _as_regressed(self, calibration: Calibration, guess: Array, signals: Array, known: Known) -> Solution:
        """The paper's estimate, untouched.

        Tissue outside the prior can land inside it by chance, but then it does not explain the signal.
        """
        latent, m0, values = self.forward.latent, guess[0], guess[1:]
        outside = any_of((values < latent.support[:, :1]) | (values > latent.support[:, 1:]))
        outside = outside | (m0 <= 0) | (m0 > calibration.m0_max)
        model = self.forward.signals_at(latent.clip(values), known) * (m0 / calibration.m0_max)
        error = signals / calibration.m0_max - model
        allowed = 0.05 * np.sqrt(dot(model, model)) + 4 * calibration.sigma / calibration.m0_max * len(signals) ** 0.5
        outside = outside | (np.sqrt(dot(error, error)) > allowed)
        return Solution(values, m0, marked(constant(Status.FITTED), outside, Status.AT_BOUND))
