"""The maximum likelihood for magnitudes whose noise has a floor: Rician, or a sum of squares over several coils."""

from typing import NamedTuple

import numpy as np

from perk_cli.engine.control import loop
from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.model import Solution, conclude, marked, normalise
from perk_cli.estimators.refinement import Problem, constant, refine
from perk_cli.estimators.small_systems import largest, single
from perk_cli.estimators.status import Status
from perk_cli.estimators.two_sides import own_side
from perk_cli.physics.tissue import Array

_ROUNDS = 200
"""Rounds gain least where the signal is near the floor. Fewer mark more such voxels as not converged, and more spend
time on voxels that hold only noise."""
_FRACTION_TERMS = 12
"""Twelve terms are within 1e-5 of SciPy's Bessel ratio for 1 to 128 coils, and eight within 2e-4. Each term costs a
division for every sample in every round."""


class _Data(NamedTuple):
    signals: Array
    known: Known
    valid: Array
    sigma: Array
    coils: Array


class _Round(NamedTuple):
    solution: Solution
    snr: Array
    moving: Array


def bessel_ratio(order: Array, z: Array) -> Array:
    """I_order(z) / I_(order − 1)(z), by Perron's continued fraction, which converges quickly for every z."""

    def deepen(tail: Array, given: tuple[Array, Array], row: Array) -> tuple[Array, bool]:
        order, z = given
        return (2 * order + 2 * row[0] - 1) * z / (2 * order + row[0] + 2 * z - tail), True

    terms = np.arange(_FRACTION_TERMS, 0, -1, dtype=np.float32)[:, None]
    return z / (2 * order + z - loop(deepen, constant(0, len(z)), (order, z), terms))


def mean_magnitude(signal: Array, sigma: Array | float, coils: Array | float) -> Array:
    """What a magnitude shows on average, to within a fifth of σ."""
    return np.sqrt(signal * signal + (2 * coils - 0.6) * sigma * sigma)


def lift_noise_floor(
    forward: Forward, start: Solution, signals: Array, known: Known, valid: Array, sigma: Array, coils: Array
) -> Solution:
    """Move a least-squares solution to the maximum likelihood, by expectation-maximisation. Where σ is 0 it stays.

    Each round is a least-squares fit to the expected part of the data that is in phase with the signal.
    """

    # A step of a learned model is dear. There, the next round carries on, and a fiftieth of σ counts as settled.
    steps, least_change = (constant(2), 0.02) if forward.surrogate else (None, 1e-3)

    def improve(state: _Round, data: _Data, _: Array) -> tuple[_Round, Array]:
        last = state.solution
        snr = (last.m0 / data.sigma) * single(forward.signals_at(last.latent, data.known))
        z = np.minimum((data.signals / data.sigma) * snr, 1e9)
        unit, norm = normalise(np.where(data.valid, data.signals * bessel_ratio(data.coils, z), 0))
        before = forward.latent.encode_within(last.latent)
        end = refine(
            forward, Problem(unit, data.known, data.valid, constant(0, 1)), before, 3, steps, own_side(forward, before)
        )
        new = conclude(forward, end.position, end.scale * norm, end.converged | (steps is not None))
        moving = np.maximum(largest(end.position - before), np.abs(new.m0 - last.m0) / (last.m0 + data.sigma)) > 5e-4
        moving = moving & (largest(snr - state.snr) > least_change)  # a drift along a flat valley changes nothing
        return _Round(new, snr, moving), moving

    data = _Data(signals, known, valid, sigma, coils)
    first = _Round(start, constant(0, len(signals)), np.zeros(1, bool))
    end, _, moving = loop(improve, first, data, np.zeros((_ROUNDS, 1)), sigma > 0)
    status = marked(end.status, (start.status == Status.AMBIGUOUS) & (end.status == 0), Status.AMBIGUOUS)
    return end._replace(status=marked(status, moving, Status.NOT_CONVERGED))
