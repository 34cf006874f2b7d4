"""The whole path of a voxel, from its input checks to its uncertainty. It runs on NumPy arrays, or is traced."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from perk_cli.engine.control import loop, when
from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.model import Solution, marked, normalise
from perk_cli.estimators.noise_floor import lift_noise_floor, mean_magnitude
from perk_cli.estimators.refinement import beside_m0, constant, project
from perk_cli.estimators.small_systems import any_of, dot, gram, inverse_diagonal, solve, stack_rows
from perk_cli.estimators.status import Status
from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array

_LARGEST = np.finfo(np.float32).max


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
        self,
        signals: Array,
        known: Known,
        valid: Array = ...,
        sigma: Array | float = ...,
        most_steps: Array | None = ...,
    ) -> Solution: ...


@dataclass(frozen=True)
class Extras:
    """`rician` and `uncertainty` need σ. `uncertainty` includes the `residual`."""

    rician: bool = False
    uncertainty: bool = False
    residual: bool = False


class Block(NamedTuple):
    """Voxels to fit. `signals` (size, voxels) are as `Forward.observe` gives them; the rest may be one value for all.

    `inside` is the mask. A sample that equals its row of `ceilings` is clipped. `sigma` is 0 where it is unknown.
    """

    signals: Array
    known: Known
    inside: Array = np.ones(1, bool)
    ceilings: Array = constant(np.nan, 1)
    sigma: Array = constant(0)
    coils: Array = constant(1)
    most_steps: Array = constant(np.inf)


def map_names(latent: list[str], uncertainty: bool = False, residual: bool = False) -> list[str]:
    """The float32 maps of a run."""
    names = ["M0", *latent]
    if uncertainty:
        names += [f"{name}_sd" for name in names]
    if uncertainty or residual:
        names.append("residual")
    return names


def unusable(protocol: SignalModel, images: Array) -> Array:
    """The voxels of (images, voxels) that are not finite, or lack signal."""
    broken = any_of(~np.isfinite(images))
    if protocol.signed.any():
        return broken | ~any_of(images != 0)
    bright = [image.bright for image in protocol.images]
    return broken | (any_of(images[bright] <= 0) if any(bright) else ~any_of(images > 0))


def out_of_range(protocol: SignalModel, known: Known) -> Array:
    """The voxels where a known map is NaN, or beyond the protocol's prior."""
    outside = np.zeros(1, bool)
    for name, values in known.items():
        low, high = protocol.given[name].support
        outside = outside | ~((values >= low - 1e-6 * abs(low)) & (values <= high + 1e-6 * abs(high)))
    return outside


def deviations_by_jacobian(
    forward: Forward, solution: Solution, known: Known, sigma: Array, valid: Array, coils: Array | None = None
) -> Array:
    """σ² (JᵀJ)⁻¹ at the estimate: the standard deviations of M0 and the latents.

    With `coils`, a sample counts for less as it nears their noise floor.
    """
    stack = forward.linearise(forward.latent.encode(solution.latent), known)
    if coils is not None:
        power = np.square(stack[0] * (solution.m0 / sigma))
        stack = stack * np.sqrt(power / (power + coils))
    inverse, along, slopes = beside_m0(np.where(valid, stack, 0))
    # A diagonal that is a little raised keeps a singular matrix positive in float32.
    curvature = [[*row[:-1], row[-1] * (1 + 3e-7) + 1e-14 / inverse] for row in gram(slopes)]
    m0 = sigma * np.sqrt(inverse + dot(along, solve(curvature, along)))
    latent = np.sqrt(inverse_diagonal(curvature)) * (sigma / solution.m0)
    return np.concatenate([m0[None], latent * forward.latent.derivative(solution.latent)])


def _deviations_by_perturbation(estimator: Estimator, block: Block) -> Array:
    """Noise carried through an estimator that is not least squares. Its bias is not included."""
    size, rows = len(block.signals), 1 + len(estimator.forward.latent.names)

    def nudge(state: tuple[Array, Array], block: Block, row: Array) -> tuple[tuple[Array, Array], bool]:
        """Each image goes up by σ in one turn, and down in the next."""
        solution = estimator.solve(block.signals + row[1:] * block.sigma, block.known)
        values = np.concatenate([(solution.m0 / block.sigma)[None], solution.latent])
        return (state[0] + np.where(row[0] < 0, np.square((values - state[1]) / 2), 0), values), True

    turns = np.array([[sign, *(sign * unit)] for unit in np.eye(size) for sign in (1, -1)], np.float32)
    deviations = np.sqrt(loop(nudge, (constant(0, rows), constant(0, rows)), block, turns)[0])
    return np.concatenate([(deviations[0] * block.sigma)[None], deviations[1:]])


def _fit(estimator: Estimator, extras: Extras, block: Block) -> tuple[Array, Array]:
    """Clipped samples are left out where the estimator can and enough remain; else the voxel is 0."""
    forward, signals = estimator.forward, block.signals
    clipped = signals == block.ceilings
    drops = estimator.refines and not forward.subspace
    valid = ~clipped if drops else np.ones((len(signals), 1), bool)
    samples = np.add.reduce(np.where(valid, np.float32(1), np.float32(0)), axis=0)
    solution = estimator.solve(signals, block.known, valid, block.sigma, block.most_steps)
    if extras.rician:
        solution = lift_noise_floor(forward, solution, signals, block.known, valid, block.sigma, block.coils)
    maps = [solution.m0, *solution.latent]
    if extras.uncertainty:
        if estimator.least_squares:
            coils = block.coils if extras.rician else None
            deviations = deviations_by_jacobian(forward, solution, block.known, block.sigma, valid, coils)
        else:
            deviations = _deviations_by_perturbation(estimator, block)
        maps += list(np.where(deviations < _LARGEST, deviations, _LARGEST))
    if extras.uncertainty or extras.residual:
        unit, norm = normalise(np.where(valid, signals, 0))
        model = forward.signals_at(forward.latent.clip(solution.latent), block.known)
        residual = project(np.where(valid, model, 0), unit)[1]
        if extras.rician:
            expected = mean_magnitude(model * (solution.m0 / norm), block.sigma / norm, block.coils)
            residual = np.where(valid, unit - expected, 0)
        maps.append(norm * np.sqrt(dot(residual, residual) / samples))

    touched, values = any_of(clipped), stack_rows(maps)
    lost = samples <= len(solution.latent) if drops else touched
    broken = any_of(~np.isfinite(values))
    twin = forward.protocol.has_twin(block.known | dict(zip(forward.latent.names, solution.latent, strict=True)))
    status = marked(solution.status, twin & (solution.status != Status.AT_BOUND), Status.AMBIGUOUS)
    status = marked(status, broken, Status.UNUSABLE_INPUT)
    status = marked(status, lost | (touched & (status == Status.FITTED)), Status.CLIPPED)
    return np.where(lost | broken, 0, values), status


def fit_block(estimator: Estimator, extras: Extras, block: Block) -> tuple[Array, Array]:
    """The maps of `map_names` (maps, voxels), which are 0 where nothing is fitted, and each voxel's status."""
    forward, signals = estimator.forward, block.signals
    if forward.subspace:  # the images were checked before they were projected
        faulty = any_of(~np.isfinite(signals))
    else:
        faulty = unusable(forward.protocol, signals)
        block = block._replace(signals=np.where(forward.protocol.signed[:, None], signals, np.maximum(signals, 0)))
    status = marked(constant(Status.FITTED), out_of_range(forward.protocol, block.known), Status.KAPPA_OUT_OF_RANGE)
    status = marked(marked(status, faulty, Status.UNUSABLE_INPUT), block.inside == 0, Status.OUTSIDE_MASK)
    rows = len(map_names(forward.latent.names, extras.uncertainty, extras.residual))
    return when(status == Status.FITTED, partial(_fit, estimator, extras), block, (constant(0, rows), status))
