"""One block of voxels through any estimator: clipped samples, the noise floor, and uncertainty."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.model import Solution, conclude, normalise
from perk_cli.estimators.refinement import project, refine, subset
from perk_cli.estimators.small_systems import dot, gram, inverse_diagonal, solve
from perk_cli.estimators.status import Status
from perk_cli.physics.tissue import Array

_RICIAN_ROUNDS = 60


class Estimator(Protocol):
    """A trained model, or a grid search."""

    @property
    def forward(self) -> Forward: ...

    @property
    def least_squares(self) -> bool:
        """Whether the estimate minimises the residual."""

    @property
    def refines(self) -> bool:
        """Whether `solve` honours `valid`."""

    def solve(
        self, signals: Array, known: Known, valid: Array | None = None, sigma: Array | float = 0.0
    ) -> Solution: ...


@dataclass(frozen=True)
class Extras:
    """`rician` and `uncertainty` need `sigma`. `uncertainty` includes the `residual`."""

    sigma: Array | float | None = None
    rician: bool = False
    uncertainty: bool = False
    residual: bool = False


def map_names(latent: list[str], uncertainty: bool = False, residual: bool = False) -> list[str]:
    """The float32 maps of a run."""
    names = ["M0", *latent]
    if uncertainty:
        names += [f"{name}_sd" for name in names]
    if uncertainty or residual:
        names.append("residual")
    return names


def model_signals(forward: Forward, latent: Array, known: Known) -> Array:
    """The signals at M0 = 1 for `latent` values (latent, voxels) in physical units."""
    return forward.signals({**known, **dict(zip(forward.latent.names, latent, strict=True))})


def _lift_noise_floor(
    forward: Forward, signals: Array, known: Known, valid: Array, solution: Solution, noise: Array | float
) -> None:
    """Move `solution` to the Rician maximum likelihood, by expectation-maximisation.

    Each round is a least-squares fit to the expected in-phase part of the data, y I1(z) / I0(z).
    """
    from scipy.special import i0e, i1e

    active = np.arange(signals.shape[1])
    for _ in range(_RICIAN_ROUNDS):
        sigma = np.broadcast_to(noise, signals.shape[1])[active]
        measured, here, usable = signals[:, active], subset(known, active), valid[:, active]
        before, m0 = forward.latent.encode_within(solution.latent[:, active]), solution.m0[active]
        z = (measured / sigma) * (m0 / sigma) * model_signals(forward, solution.latent[:, active], here)
        z = np.minimum(z, 1e12)
        unit, norm = normalise((measured * usable * (i1e(z) / i0e(z))).astype(np.float32))
        refined = refine(forward, unit, here, before, usable)
        new = conclude(forward, refined, norm)
        solution.latent[:, active], solution.m0[active], solution.status[active] = (
            new.latent,
            new.m0,
            new.status,
        )
        moved = np.maximum(np.abs(refined.position - before).max(axis=0), np.abs(new.m0 - m0) / (m0 + sigma))
        active = active[moved > 1e-3]
        if not active.size:
            return
    solution.status[active] = Status.NOT_CONVERGED


def _deviations_by_jacobian(
    forward: Forward, solution: Solution, known: Known, valid: Array, sigma: Array | float
) -> Array:
    """σ² (JᵀJ)⁻¹ at the estimate: the standard deviations of M0 and the latents."""
    stack = forward.linearise(forward.latent.encode(solution.latent), known).astype(np.float64) * valid
    model, slopes = stack[0], stack[1:]
    energy = dot(model, model)
    along = dot(slopes, model) / energy
    curvature = gram(slopes - along[:, None] * model)
    for row in curvature:
        row[-1] += 1e-14 * energy
    m0 = sigma * np.sqrt(1 / energy + dot(along, solve(curvature, along)))
    latent = np.sqrt(inverse_diagonal(curvature)) * (sigma / solution.m0.astype(np.float64))
    return np.vstack([m0, latent * forward.latent.derivative(solution.latent)])


def _deviations_by_perturbation(estimator: Estimator, signals: Array, known: Known, sigma: Array | float) -> Array:
    """Noise carried through an estimator that is not least squares. Its bias is not included."""
    halves = []
    for nudge in (sigma * np.eye(len(signals))[:, :, None]).astype(np.float32):
        up, down = (estimator.solve(signals + sign * nudge, known) for sign in (1, -1))
        halves.append(np.vstack([up.m0 - down.m0, up.latent - down.latent]).astype(np.float64) / 2)
    return np.linalg.norm(halves, axis=0)


def fit_block(
    estimator: Estimator, images: Array, known: Known, extras: Extras, clipped: Array | None = None
) -> tuple[list[Array], Array]:
    """The maps of `map_names`, and the status, for usable `images` (images, voxels).

    Samples that are `clipped` are left out where the estimator can and enough remain; else the voxel is 0.
    """
    forward = estimator.forward
    signals = forward.observe(images)
    drops = clipped is not None and estimator.refines and not forward.subspace
    valid = ~clipped if clipped is not None and drops else np.broadcast_to(True, signals.shape)
    solution = estimator.solve(signals, known, valid if drops else None, 0.0 if extras.sigma is None else extras.sigma)
    if extras.rician and extras.sigma is not None:
        _lift_noise_floor(forward, signals, known, valid, solution, extras.sigma)
    maps = [solution.m0, *solution.latent]
    if extras.uncertainty and extras.sigma is not None:
        if estimator.least_squares:
            deviations = _deviations_by_jacobian(forward, solution, known, valid, extras.sigma)
        else:
            deviations = _deviations_by_perturbation(estimator, signals, known, extras.sigma)
        maps += list(np.fmin(deviations, np.finfo(np.float32).max))
    if extras.uncertainty or extras.residual:
        latent = forward.latent.clip(solution.latent)
        residual = project(model_signals(forward, latent, known) * valid, (signals * valid).astype(np.float64))[1]
        maps.append(np.sqrt(dot(residual, residual) / valid.sum(axis=0)))
    if clipped is not None:
        touched = clipped.any(axis=0)
        lost = valid.sum(axis=0) <= len(solution.latent) if drops else touched
        solution.status[lost | (touched & (solution.status == Status.FITTED))] = Status.CLIPPED
        maps = [np.where(lost, 0, values) for values in maps]
    return maps, solution.status
