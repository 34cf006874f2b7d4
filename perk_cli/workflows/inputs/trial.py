"""A least-squares fit of a few voxels: σ from its residuals, and whether the images agree with the protocol."""

from dataclasses import replace
from itertools import combinations, pairwise, permutations

import numpy as np

from perk_cli.errors import listing
from perk_cli.estimators.fitting import model_signals
from perk_cli.estimators.forward import Forward, Known
from perk_cli.estimators.model import Model
from perk_cli.estimators.refinement import project, subset
from perk_cli.estimators.status import Status
from perk_cli.journal import Journal
from perk_cli.parallel import single_blas
from perk_cli.physics.noise import chi_squared_quantile
from perk_cli.physics.tissue import Array
from perk_cli.workflows.inputs.scan import Scan
from perk_cli.workflows.inputs.survey import Survey

_LEAST_VOXELS = 50
_MISFIT_OVER_NOISE = 2.0
_MISFIT_OVER_SIGNAL = 0.002
_BETTER_ORDER = 1.5


def fittable(scan: Scan, found: Survey, most: int) -> tuple[Array, Known]:
    """Up to `most` sampled voxels of the object that nothing is wrong with."""
    images, keep = found.images.copy(), np.ones(found.images.shape[1], bool)
    clipped = scan.clipped(images)
    for fault in (
        scan.unusable(images),
        scan.out_of_range(found.known),
        None if clipped is None else clipped.any(axis=0),
    ):
        if fault is not None:
            keep &= ~fault
    chosen = np.flatnonzero(keep)
    chosen = chosen[:: -(-len(chosen) // most) or 1]
    return images.take(chosen, axis=1), {name: values.take(chosen) for name, values in found.known.items()}


def _residuals(probe: Model, images: Array, known: Known) -> tuple[Array, Array]:
    """Signed residuals (size, voxels), and each voxel's status."""
    signals = probe.forward.observe(images)
    solution = probe.solve(signals, known)
    return project(model_signals(probe.forward, solution.latent, known), signals.astype(np.float64))[1], solution.status


def _other_orders(count: int) -> list[tuple[int, ...]]:
    """Every order of a few images. Of many: swaps, reversal, rotation, and undoing a shell's sorting."""
    same = list(range(count))
    if count <= 5:
        return list(permutations(same))[1:]
    orders = [same[::-1], same[1:] + same[:1], same[-1:] + same[:-1]]
    orders += [np.argsort(sorted(same, key=lambda i: str(i + first))).tolist() for first in (0, 1)]
    for i, j in combinations(same, 2) if count <= 12 else pairwise(same[:40]):
        orders.append([j if k == i else i if k == j else k for k in same])
    return [tuple(order) for order in orders if order != same]


def _hasty(probe: Model) -> Model:
    """Wrong orders converge slowly, and a few steps are enough to rank them."""
    forward = probe.forward
    return replace(
        probe, forward=Forward(forward.config.with_training(max_steps=8), forward.surrogate, forward.subspace)
    )


def _better_order(scan: Scan, probe: Model, images: Array, known: Known) -> tuple[list[int], float] | None:
    few = np.arange(0, images.shape[1], -(-images.shape[1] // 100))
    orders = [list(range(len(images)))]
    for order in _other_orders(len(scan.unidentified)):
        moved = dict(zip(scan.unidentified, (scan.unidentified[k] for k in order), strict=True))
        orders.append([moved.get(row, row) for row in orders[0]])
    stacked = np.hstack([images[:, few][order] for order in orders])
    residual = _residuals(_hasty(probe), stacked, subset(known, np.tile(few, len(orders))))[0]
    costs = np.quantile(np.linalg.norm(residual, axis=0).reshape(len(orders), -1), 0.75, axis=1)
    best = int(costs.argmin())
    return (orders[best], costs[0] / costs[best]) if costs[0] > _BETTER_ORDER * costs[best] > 0 else None


def trial_fit(scan: Scan, found: Survey, probe: Model, journal: Journal) -> float | None:
    """σ by the residuals, or None where they are too few or too small to tell. Warns of a misfit."""
    freedom = probe.forward.degrees_of_freedom
    images, known = fittable(scan, found, 2000)
    if freedom < 1 or images.shape[1] < _LEAST_VOXELS:
        return None
    with single_blas(), np.errstate(all="ignore"):
        residual, status = _residuals(probe, images, known)
        norms = np.linalg.norm(np.abs(images).astype(np.float64), axis=0)
        if np.mean(inside := status == Status.FITTED) > 0.25:  # tissue outside the prior is reported as that
            residual, norms = residual[:, inside], norms[inside]

        def as_sigma(values: Array) -> float:
            return float(np.sqrt(np.median(np.square(values).sum(axis=0)) / chi_squared_quantile(freedom, 0)))

        sigma = as_sigma(residual)
        # With no background, what the residuals have in common is misfit, and their scatter is the noise.
        noise = found.sigma or as_sigma(residual - np.median(residual / norms, axis=1, keepdims=True) * norms)
        if sigma > _MISFIT_OVER_SIGNAL * found.data_scale:
            better = None
            if len(scan.unidentified) > 1 and not (found.sigma and sigma < 1.2 * found.sigma):
                better = _better_order(scan, probe, images, known)
            if better:
                journal.warn(
                    f"the images may be in the wrong order: {listing(scan.labels[row] for row in better[0])} fits "
                    f"{better[1]:.1f} times better. Nothing was reordered; if that order is right, give it."
                )
            elif sigma > _MISFIT_OVER_NOISE * noise:
                journal.warn(
                    f"the residuals are {sigma / noise:.1f} times the noise ({sigma / found.data_scale:.1%} of the signal), "
                    "so the model does not describe these images fully and the maps may be biased. Check the protocol, "
                    "κ, motion, and that all scans share one receiver gain (--gain corrects one)."
                )
    return sigma if sigma > 1e-6 * found.data_scale else None
