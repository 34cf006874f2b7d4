"""A trained estimator."""

from dataclasses import dataclass, field

import numpy as np

from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.protocol import Protocol
from perk_cli.estimators.refinement import Refined, project, refine_globally
from perk_cli.estimators.regression import Regression
from perk_cli.estimators.small_systems import dot
from perk_cli.estimators.status import Status
from perk_cli.physics.tissue import Array


@dataclass(frozen=True)
class Calibration:
    """What a raw-magnitude estimator takes from the images at hand.

    `means` are those of each image and each known map. `data_scale` is the median signal of the object.
    """

    m0_max: float
    sigma: float
    data_scale: float
    means: tuple[float, ...]


@dataclass
class Solution:
    """`latent` (latent, voxels) in physical units, `m0` in those of the images, and a `Status` for each voxel."""

    latent: Array
    m0: Array
    status: Array


def normalise(signals: Array) -> tuple[Array, Array]:
    """Unit signals and their norms, at any scale that float32 holds."""
    squared = dot(signals, signals)
    if squared.min() > 1e-30 and squared.max() < 1e30:
        norm = np.sqrt(squared)
        return signals / norm, norm
    norm = np.maximum(np.linalg.norm(signals.astype(np.float64), axis=0), 1e-300)
    return (signals / norm).astype(np.float32), norm.astype(np.float32)


def regressors(protocol: Protocol, signals: Array, known: Known) -> list[Array]:
    """The rows of `signals`, raw or of unit norm as the protocol has it, then the known parameters."""
    return [*signals, *(np.broadcast_to(known[name], signals.shape[1]) for name in protocol.known)]


def conclude(forward: Forward, refined: Refined, norm: Array) -> Solution:
    """A solution in physical units, with bounds and failures marked."""
    latent = forward.latent
    flagged = [prior.flag_bounds for prior in forward.protocol.latent.values()]
    at_bound = ((refined.position <= latent.low) | (refined.position >= latent.high))[flagged].any(axis=0)
    status = np.asarray(at_bound) * np.uint8(Status.AT_BOUND)
    status[refined.ambiguous & (status == 0)] = Status.AMBIGUOUS
    if not refined.converged.all():
        status[~refined.converged] = Status.NOT_CONVERGED
    return Solution(latent.decode(refined.position), np.abs(refined.scale) * norm, status)


@dataclass(frozen=True)
class Model:
    """`errors` holds, for each parameter, its error on samples that training did not see."""

    forward: Forward
    regression: Regression
    calibration: Calibration | None = None
    errors: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def protocol(self) -> Protocol:
        return self.forward.protocol

    @property
    def refines(self) -> bool:
        return self.protocol.training.refine

    @property
    def least_squares(self) -> bool:
        return self.refines

    def solve(self, signals: Array, known: Known, valid: Array | None = None, sigma: Array | float = 0.0) -> Solution:
        """Estimate from `signals` (size, voxels). Refinement leaves out the samples that are not `valid`."""
        unit, norm = normalise(signals)
        latent = self.forward.latent
        guess = self.regression.predict(regressors(self.protocol, signals if self.calibration else unit, known))
        if not self.refines:
            if self.calibration:
                return self._as_regressed(self.calibration, guess, signals, known)
            position = np.clip(guess, latent.low, latent.high)
            model = self.forward.signals({**known, **latent.named(position)})
            scale = project(model, unit)[0].astype(np.float32)
            return conclude(self.forward, Refined(position, scale, np.ones(len(norm), bool)), norm)
        start = latent.encode_within(guess[1:]) if self.calibration else guess
        if valid is not None:
            unit, norm = normalise(signals * valid)
        return conclude(
            self.forward, refine_globally(self.forward, unit, known, start, valid, np.square(2 * sigma / norm)), norm
        )

    def _as_regressed(self, calibration: Calibration, guess: Array, signals: Array, known: Known) -> Solution:
        """The paper's estimate, untouched.

        Tissue outside the prior can land inside it by chance, but then it does not explain the signal.
        """
        latent, m0, values = self.forward.latent, guess[0], guess[1:]
        outside = ((values < latent.support[:, :1]) | (values > latent.support[:, 1:])).any(axis=0)
        outside |= (m0 <= 0) | (m0 > calibration.m0_max)
        model = m0 * self.forward.signals({**known, **latent.named(latent.encode_within(values))})
        allowed = 0.05 * np.linalg.norm(model, axis=0) + 4 * calibration.sigma * len(signals) ** 0.5
        outside |= np.linalg.norm(signals - model, axis=0) > allowed
        return Solution(values, m0, outside * np.uint8(Status.AT_BOUND))
