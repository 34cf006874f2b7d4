"""A least-squares fit of a few voxels: σ from its residuals, and whether the images agree with the protocol."""

from dataclasses import replace
from itertools import combinations, pairwise, permutations

import numpy as np

from perk_cli.estimators.block import model_signals
from perk_cli.estimators.forward import Known
from perk_cli.estimators.model import Model, Solution
from perk_cli.estimators.refinement import project, subset
from perk_cli.estimators.status import Status
from perk_cli.inputs.image_set import ImageSet, out_of_range
from perk_cli.inputs.survey import Survey, norms_of
from perk_cli.physics.noise import chi_squared_quantile
from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import listing
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import single_blas

_LEAST_VOXELS = 50
_MISFIT_OVER_NOISE = 2.0
_MISFIT_OVER_SIGNAL = 0.002


def fittable(image_set: ImageSet, found: Survey, protocol: SignalModel, most: int) -> tuple[Array, Known]:
    """Up to `most` sampled voxels of the object that nothing is wrong with."""
    images, keep = found.images.copy(), np.ones(found.images.shape[1], bool)
    clipped = found.clipped(images)
    for fault in (
        image_set.unusable(images),
        out_of_range(protocol, found.known),
        None if clipped is None else clipped.any(axis=0),
    ):
        if fault is not None:
            keep &= ~fault
    chosen = np.flatnonzero(keep)
    chosen = chosen[:: -(-len(chosen) // most) or 1]
    return images.take(chosen, axis=1), {name: values.take(chosen) for name, values in found.known.items()}


def _residuals(probe: Model, images: Array, known: Known) -> tuple[Array, Solution]:
    """Signed residuals (size, voxels), and the fit."""
    signals = probe.forward.observe(images)
    solution = probe.solve(signals, known)
    return project(model_signals(probe.forward, solution.latent, known), signals.astype(np.float64))[1], solution


def _other_orders(count: int) -> list[tuple[int, ...]]:
    """Every order of a few images. Of many: swaps, reversal, rotation, and undoing a shell's sorting."""
    same = list(range(count))
    if count <= 5:
        return list(permutations(same))[1:]
    orders = [same[::-1], same[1:] + same[:1], same[-1:] + same[:-1]]
    orders += [np.argsort(sorted(same, key=lambda i: str(i + first))).tolist() for first in (0, 1)]
    for i, j in combinations(same, 2) if count <= 12 else pairwise(same[:40]):
        swapped = same.copy()
        swapped[i], swapped[j] = j, i
        orders.append(swapped)
    return [tuple(order) for order in orders if order != same]


def _hasty(probe: Model) -> Model:
    """Wrong orders converge slowly, and a few steps are enough to rank them."""
    return replace(probe, forward=probe.forward.under(probe.protocol.with_training(max_steps=8)))


def _as_sigma(residual: Array, freedom: int) -> float:
    return float(np.sqrt(np.median(np.square(residual).sum(axis=0)) / chi_squared_quantile(freedom, 0)))


def _scatter(residual: Array, norms: Array, tissue: Array, freedom: int) -> float:
    """σ where there is no background: what similar tissue's residuals share is misfit, and the rest is noise."""
    alike = np.array_split(np.argsort(tissue), max(1, len(tissue) // _LEAST_VOXELS))
    shared = [np.median(residual[:, some] / norms[some], axis=1, keepdims=True) * norms[some] for some in alike]
    return _as_sigma(residual[:, np.concatenate(alike)] - np.hstack(shared), freedom)


def _better_order(
    image_set: ImageSet, probe: Model, images: Array, known: Known, sigma: float | None
) -> tuple[list[int], float] | None:
    """An order that fits far better, and well: a wrong gain also makes some order fit a little better by chance."""
    few, freedom = np.arange(0, images.shape[1], -(-images.shape[1] // 100)), probe.forward.degrees_of_freedom
    orders = [list(range(len(images)))]
    for order in _other_orders(len(image_set.unidentified)):
        moved = dict(zip(image_set.unidentified, (image_set.unidentified[k] for k in order), strict=True))
        orders.append([moved.get(row, row) for row in orders[0]])
    stacked = np.hstack([images[:, few][order] for order in orders])
    residual, solution = _residuals(_hasty(probe), stacked, subset(known, np.tile(few, len(orders))))
    residuals, tissues = np.split(residual, len(orders), axis=1), np.split(solution.latent[0], len(orders))
    costs = np.quantile(np.linalg.norm(residuals, axis=1), 0.75, axis=1)
    best = int(costs.argmin())
    noise = sigma or _scatter(residuals[best], norms_of(images[:, few]), tissues[best], freedom)
    fits = _as_sigma(residuals[best], freedom) < _MISFIT_OVER_NOISE * noise
    return (orders[best], costs[0] / costs[best]) if costs[0] > (1.5 if fits else 5) * costs[best] else None


def check_residuals(image_set: ImageSet, found: Survey, probe: Model, journal: Journal) -> float | None:
    """σ by the residuals, or None where they are too few or too small to tell. Warns of a misfit."""
    freedom = probe.forward.degrees_of_freedom
    sample = fittable(image_set, found, probe.protocol, 2000)
    if freedom < 1 or sample[0].shape[1] < _LEAST_VOXELS:
        return None
    with single_blas(), np.errstate(all="ignore"):
        residual, solution = _residuals(probe, *sample)
        norms, tissue = norms_of(sample[0]), solution.latent[0]
        inside = solution.status == Status.FITTED
        if inside.mean() > 0.25:  # tissue outside the prior is reported as that
            residual, norms, tissue = residual[:, inside], norms[inside], tissue[inside]
        sigma = _as_sigma(residual, freedom)
        noise = found.sigma or _scatter(residual, norms, tissue, freedom)
        notable = sigma > _MISFIT_OVER_SIGNAL * found.data_scale
        doubtful = notable and len(image_set.unidentified) > 1 and (sigma > 1.2 * noise or inside.mean() < 0.9)
        better = _better_order(image_set, probe, *sample, found.sigma) if doubtful else None
    if better:
        journal.warn(
            f"the images may be in the wrong order: {listing(image_set.labels[row] for row in better[0])} fits "
            f"{better[1]:.1f} times better. Nothing was reordered; if that order is right, give it."
        )
    elif notable and sigma > _MISFIT_OVER_NOISE * noise:
        journal.warn(
            f"the residuals are {sigma / max(noise, 1e-4 * sigma):.1f} times the noise "
            f"({sigma / found.data_scale:.1%} of the signal), so the model does not describe these images fully and "
            "the maps may be biased. Check the protocol, the images' order, κ, motion, and that all scans share one "
            "receiver gain (--gain corrects one)."
        )
    return sigma if sigma > 1e-6 * found.data_scale else None
