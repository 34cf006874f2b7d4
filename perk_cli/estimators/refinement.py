"""Damped Gauss-Newton steps on the signal model, with M0 projected out, inside the prior's bounds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.small_systems import Triangle, dot, gram, solve
from perk_cli.physics.tissue import Array

_LONGEST_STEP = 2.0
_LEAST_DAMPING = np.float32(3e-7)
_TINY = 1e-30


@dataclass
class Refined:
    """Where refinement ended, in search coordinates."""

    position: Array
    scale: Array
    """M0 for the unit signal."""
    converged: Array
    ambiguous: Array | bool = False


def subset(known: Known, chosen: Array) -> Known:
    """The known values of the `chosen` voxels. One that all voxels share stays as it is."""
    return {name: value.take(chosen) if value.size > 1 else value for name, value in known.items()}


def project(model: Array, measured: Array) -> tuple[Array, Array]:
    """The M0 that fits best, and the residual that it leaves."""
    scale = dot(model, measured) / (dot(model, model) + _TINY)
    return scale, measured - scale * model


def _hold_at_bounds(forward: Forward, position: Array, gradient: Array, curvature: Triangle) -> None:
    """Take out of the system each coordinate that lies on a bound and is pushed against it."""
    below, above = position <= forward.latent.low, position >= forward.latent.high
    if below.any() or above.any():
        free = ~((below & (gradient < 0)) | (above & (gradient > 0)))
        gradient *= free
        for i, row in enumerate(curvature):
            for j in range(i):
                row[j] *= free[i] & free[j]


def _gauss_newton(
    forward: Forward, unit: Array, known: Known, position: Array, damping: Array, valid: Array | None
) -> tuple[Array, Array, Array, Array, Array]:
    """The cost and M0 here; a step; the fall in cost that it promises; and how M0 falls along each axis."""
    stack = forward.linearise(position, known)
    if valid is not None:
        stack *= valid
    model, slopes = stack[0], stack[1:]
    products = dot(stack, model)
    inverse = 1 / (products[0] + _TINY)
    scale = dot(model, unit) * inverse
    along = products[1:] * inverse
    slopes -= along[:, None] * model
    model *= -scale
    model += unit  # now the residual
    products = dot(stack, model)
    cost, pull = products[0], products[1:]
    gradient = pull / (scale + _TINY)
    curvature = gram(slopes)
    _hold_at_bounds(forward, position, gradient, curvature)
    ridge = damping * sum((row[-1] for row in curvature[1:]), curvature[0][0]) + _TINY
    for row in curvature:
        row[-1] += ridge
    step = solve(curvature, gradient)
    return cost, scale, step, dot(step, pull) * scale, along


@dataclass
class _Attempt:
    """The step that each active voxel last took: from where, at what cost, and for what promised fall."""

    origin: Array
    cost: Array
    fall: Array
    stride: Array
    """The share of the Gauss-Newton step that was taken."""

    def next_stride(self, cost: Array) -> Array:
        """With a large residual the cost curves more than Gauss-Newton thinks, and full steps go to and fro.

        The fall that was seen gives the true curvature along the last step.
        """
        stiffness = (2 - (self.cost - cost) / (self.fall * self.stride)) / self.stride
        return np.where(np.isfinite(stiffness), 1 / np.clip(stiffness, 1, 8), self.stride)


def refine(
    forward: Forward, unit: Array, known: Known, start: Array, valid: Array | None = None, strictness: float = 1
) -> Refined:
    """Descend from `start` (latent, voxels), to fit signals of unit norm. Each voxel stops on its own.

    `valid` (size, voxels) is False for samples to leave out, which must be zero in `unit`.
    A step below the tolerance is taken without a check: the error left is about its square.
    Where the cost is flat, a voxel stops once its step is below 3 × tolerance standard deviations.
    """
    settings, low, high = forward.protocol.training, forward.latent.low, forward.latent.high
    tolerance = settings.tolerance / strictness
    negligible = (3 * tolerance) ** 2 / max(forward.degrees_of_freedom, 1)
    position = np.clip(start, low, high)
    damping, stride = np.full(1, _LEAST_DAMPING), np.ones(1, np.float32)
    result, active, last = None, None, None
    for number in range(settings.max_steps):
        cost, scale, step, fall, along = _gauss_newton(forward, unit, known, position, damping, valid)
        length = np.abs(step).max(axis=0)
        # Damping shortens a step without bringing the minimum nearer, so a damped voxel must go on for longer.
        share = np.where(damping > 100 * _LEAST_DAMPING, np.float32(0.1), np.float32(1))
        small = length < tolerance * share
        done = small | (fall < (negligible * share) * cost)
        if last and number > 1:  # most tissue has converged before this costs anything
            stride = last.next_stride(cost)
        taken = np.minimum(stride, _LONGEST_STEP / (length + _TINY))
        step *= taken * (small | ~done)
        following = np.clip(position + step, low, high)
        scale -= scale * dot(along, following - position)

        # A step that raised the cost is taken back, and tried again with more damping.
        failed = ~np.isfinite(length) | (cost > last.cost * 1.0001 + 1e-12) if last else ~np.isfinite(length)
        relaxed = np.maximum(damping / 3, _LEAST_DAMPING)
        if failed.any():
            following = np.where(failed, last.origin if last else position, following)
            position, cost[failed], done[failed] = np.where(failed, following, position), np.inf, False
            relaxed = np.where(failed, np.maximum(damping * 30, 0.01), relaxed)

        if result is None:
            result = Refined(following, scale, done)
        else:
            for out, row in zip(result.position, following, strict=True):
                out[active] = row
            result.scale[active], result.converged[active] = scale, done
        going = np.flatnonzero(~done)
        if not going.size:
            return result
        active = going if active is None else active.take(going)
        last = _Attempt(*(values.take(going, axis=-1) for values in (position, cost, fall, taken)))
        position, unit, known = following.take(going, axis=1), unit.take(going, axis=1), subset(known, going)
        damping = relaxed.take(going) if relaxed.size > 1 else relaxed
        valid = None if valid is None else valid.take(going, axis=1)
    assert result is not None
    result.scale[active] = _evaluate(forward, unit, known, position, valid)[0]
    return result


def _evaluate(forward: Forward, unit: Array, known: Known, position: Array, valid: Array | None) -> tuple[Array, Array]:
    model = forward.signals({**known, **forward.latent.named(position)})
    scale, residual = project(model if valid is None else model * valid, unit)
    return scale, dot(residual, residual)


def _starts(forward: Forward, first: Array, best: Array) -> Iterator[Array]:
    """Two thirds of the restarts are spread evenly around the prior; the rest hop about `best`, as it improves.

    They move along the first parameter that has several minima. Any other such one tries its two ends in turn.
    """
    low, width = forward.latent.low, forward.latent.high - forward.latent.low
    count, (axis, *others) = (
        forward.protocol.training.restarts or 0,
        np.flatnonzero(forward.protocol.multimodal).tolist() or [0],
    )
    near = count // 6 * 2
    ends = (0.1, 0.9)
    moves = [(first, (n + 1) / (count - near + 1), ends[n % 2]) for n in range(count - near)]
    for n, size in enumerate(np.geomspace(0.04, 0.02, near // 2).tolist()):
        moves += [(best, size, ends[n % 2]), (best, -size, ends[1 - n % 2])]
    for origin, offset, end in moves:
        start = origin.copy()
        start[axis] = low[axis] + (origin[axis] - low[axis] + offset * width[axis]) % width[axis]
        start[others] = low[others] + end * width[others]
        yield start


def refine_globally(
    forward: Forward, unit: Array, known: Known, start: Array, valid: Array | None = None, tie: Array | float = 0.0
) -> Refined:
    """`refine`, then again from points around the best so far, for models with local minima.

    A voxel is ambiguous if a distant minimum costs at most `tie` more than the best.
    """
    best = refine(forward, unit, known, start, valid)
    if not forward.protocol.training.restarts:
        return best
    best_cost = _evaluate(forward, unit, known, best.position, valid)[1]
    ends = [(best.position.copy(), best_cost.copy())]
    for elsewhere in _starts(forward, best.position.copy(), best.position):
        other = refine(forward, unit, known, elsewhere, valid, strictness=0.4)
        cost = _evaluate(forward, unit, known, other.position, valid)[1]
        ends.append((other.position, np.where(other.converged, cost, np.inf)))
        better = cost < best_cost * 0.9999
        best.position[:, better], best_cost[better] = other.position[:, better], cost[better]
    best = refine(forward, unit, known, best.position, valid, strictness=10)
    flagged = [prior.flag_bounds for prior in forward.protocol.latent.values()]
    for position, cost in ends:
        distant = (np.abs(position - best.position)[flagged] > 0.7).any(axis=0)
        best.ambiguous = best.ambiguous | (distant & (cost < best_cost + tie + 1e-6))
    return best
