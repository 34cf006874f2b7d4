"""Damped Gauss-Newton steps on the signal model, with M0 projected out, inside the prior's bounds.

This is the one solver. It runs as it stands on NumPy arrays, and is traced into the compiled kernel.
"""

from typing import NamedTuple

import numpy as np

from perk_cli.engine.control import loop
from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.small_systems import Triangle, any_of, dot, gram, largest, single, solve
from perk_cli.physics.tissue import Array

_LONGEST_STEP = 2.0
_LEAST_DAMPING = 3e-7
_TINY = 1e-30
_STRICT_STEPS = 15
_NO_FIT = 0.03
"""A cost above this leaves a sixth of the signal unexplained, as in air. Such a voxel stops ten times as far out."""


class Problem(NamedTuple):
    """What to fit: signals of `unit` norm (size, voxels), and the `known` values.

    `valid` is False for samples to leave out, which are 0 in `unit`. Where the signals are magnitudes, `polarity` says
    which sign each had, or is 0 to take the model's own.
    """

    unit: Array
    known: Known
    valid: Array
    polarity: Array


class Descent(NamedTuple):
    """Where a voxel's descent stands, in search coordinates. `scale` is M0 for the unit signal.

    The last step was taken from `origin`, where the cost was `cost` and a `fall` was promised; `stride` is the share of
    the Gauss-Newton step that it took. `least` is the lowest cost that has been seen, or surely reached.
    """

    position: Array
    scale: Array
    converged: Array
    least: Array
    origin: Array
    cost: Array
    fall: Array
    stride: Array
    damping: Array


def constant(value: float, rows: int | None = None) -> Array:
    """One float32 for all voxels, as a row or as several."""
    return np.full((1,) if rows is None else (rows, 1), value, np.float32)


def subset(known: Known, chosen: Array) -> Known:
    """The known values of the `chosen` voxels. One that all voxels share stays as it is."""
    return {name: value.take(chosen) if value.size > 1 else value for name, value in known.items()}


def project(model: Array, measured: Array) -> tuple[Array, Array]:
    """The M0 that fits best, and the residual that it leaves."""
    scale = dot(model, measured) / (dot(model, model) + _TINY)
    return scale, measured - scale * model


def beside_m0(stack: Array) -> tuple[Array, Array, Array]:
    """From a signal and its slopes: 1 / its energy, each slope's share along it, and the slopes less that share.

    A change of M0 makes up for the share, so only the rest tells of a parameter.
    """
    model, slopes = stack[0], stack[1:]
    inverse = 1 / (dot(model, model) + _TINY)
    along = np.stack([dot(slope, model) for slope in slopes]) * inverse
    return inverse, along, slopes - along[:, None] * model


def _held_at_bounds(forward: Forward, position: Array, pull: Array, curvature: Triangle) -> tuple[Array, Triangle]:
    """The system without each coordinate that lies on a bound and is pushed against it."""
    held = ((position <= forward.latent.low) & (pull < 0)) | ((position >= forward.latent.high) & (pull > 0))
    coupled = [
        [entry if i == j else np.where(held[i] | held[j], 0, entry) for j, entry in enumerate(row)]
        for i, row in enumerate(curvature)
    ]
    return np.where(held, 0, pull), coupled


def _gauss_newton(forward: Forward, problem: Problem, now: Descent) -> tuple[Array, Array, Array, Array, Array]:
    """The cost and M0 here; a step; the fall in cost that it promises; and how M0 falls along each axis."""
    stack = np.where(problem.valid, forward.linearise(now.position, problem.known), 0)
    model, unit = stack[0], problem.unit
    if forward.folded:
        unit = np.where(np.where(problem.polarity == 0, model, problem.polarity) < 0, -unit, unit)
    inverse, along, slopes = beside_m0(stack)
    scale = dot(model, unit) * inverse
    residual = unit - scale * model
    pull = np.stack([dot(slope, residual) for slope in slopes]) / (scale + _TINY)
    pull, curvature = _held_at_bounds(forward, now.position, pull, gram(slopes))
    ridge = now.damping * sum(row[-1] for row in curvature) + _TINY
    step = solve([[*row[:-1], row[-1] + ridge] for row in curvature], pull)
    return dot(residual, residual), scale, step, dot(step, pull) * scale * scale, along


def _next_stride(last: Descent, cost: Array) -> Array:
    """With a large residual the cost curves more than Gauss-Newton thinks, and full steps go to and fro.

    The fall that was seen gives the true curvature along the last step.
    """
    promised = last.fall * last.stride
    stride = promised * last.stride / (2 * promised - (last.cost - cost))
    return np.where(stride > 0, np.clip(stride, 0.125, 1), 1)


def refine(
    forward: Forward, problem: Problem, start: Array, strictness: float = 1, most_steps: Array | None = None
) -> Descent:
    """Descend from `start` (latent, voxels). Each voxel stops on its own, after `most_steps` if that is given.

    A step below the tolerance is taken without a check: the error left is about its square.
    Where the cost is flat, a voxel stops once its step is below 3 × tolerance standard deviations.
    The tolerance is divided by `strictness` for the first few steps, which is enough for all but a flat valley.
    """
    settings, low, high = forward.protocol.training, forward.latent.low, forward.latent.high

    def descend(last: Descent, given: tuple[Problem, Array], row: Array) -> tuple[Descent, Array]:
        number = row[0]
        cost, scale, step, fall, along = _gauss_newton(forward, given[0], last)
        length = largest(step)
        # Damping shortens a step without bringing the minimum nearer, so a damped voxel must go on for longer.
        share = np.where(last.damping > 100 * _LEAST_DAMPING, np.float32(0.1), np.float32(1))
        tolerance = np.where(
            number > _STRICT_STEPS, np.float32(settings.tolerance), np.float32(settings.tolerance / strictness)
        )
        small = length < tolerance * share
        negligible = np.square(3 * tolerance) * share / max(forward.degrees_of_freedom, 1)
        if strictness == 1:
            negligible = negligible * np.where(cost > _NO_FIT, np.float32(100), np.float32(1))
        done = small | (fall < negligible * cost)
        stride = np.minimum(np.where(number > 2, _next_stride(last, cost), 1), _LONGEST_STEP / (length + _TINY))
        following = np.clip(last.position + step * np.where(small | ~done, stride, 0), low, high)
        scale = scale - scale * dot(along, following - last.position)

        # A step that raised the cost is taken back, and tried again with more damping.
        failed = any_of(~np.isfinite(step)) | (cost > last.cost * 1.0001 + 1e-12)
        done = done & ~failed
        now = Descent(
            position=np.where(failed, last.origin, following),
            scale=np.where(failed, last.scale, scale),
            converged=done,
            least=np.where(failed, last.least, np.where(small, cost - fall, cost)),
            origin=np.where(failed, last.origin, last.position),
            cost=np.where(failed, np.inf, cost),
            fall=fall,
            stride=stride,
            damping=np.where(failed, np.maximum(last.damping * 30, 0.01), np.maximum(last.damping / 3, _LEAST_DAMPING)),
        )
        return now, ~done & (number < given[1])

    start = single(np.clip(start, low, high))
    unknown, one = constant(np.inf), constant(1)
    first = Descent(start, constant(0), np.zeros(1, bool), unknown, start, unknown, one, one, constant(_LEAST_DAMPING))
    numbers = np.arange(1, settings.max_steps + 1, dtype=np.float32)[:, None]
    return loop(descend, first, (problem, unknown if most_steps is None else most_steps), numbers)
