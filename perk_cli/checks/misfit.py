"""Why residuals exceed the noise: the images' order, a receiver gain, or what the equation leaves out."""

from itertools import combinations, pairwise, permutations

import numpy as np

from perk_cli.checks.residuals import Residuals, Sample, as_sigma, beside_similar_tissue, residuals_of
from perk_cli.estimators.refinement import subset
from perk_cli.load.image_set import ImageSet
from perk_cli.load.survey import Survey, norms_of
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import listing
from perk_cli.runtime.findings import Finding, finding

_OVER_NOISE = 2.0
"""Residuals above this many times the noise are a misfit. σ itself is uncertain by a quarter or so."""
_OVER_SIGNAL = 0.002
"""Residuals below this share of the signal bias no map, even where there is next to no noise."""
_MOST_GAINS = 16
"""Each gain that is tried costs nine fits of a sample, and among many images one gain hardly moves a map."""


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


def _order(image_set: ImageSet, found: Survey, fit: Residuals) -> Finding | None:
    """An order that fits far better, and well: a wrong gain also makes some order fit a little better by chance."""
    placed = [row for row, origin in enumerate(image_set.origins) if origin.by_order]
    sample, freedom = fit.sample.thinned(100), fit.probe.forward.degrees_of_freedom
    orders = [list(range(len(sample.images)))]
    for order in _other_orders(len(placed)):
        moved = dict(zip(placed, (placed[k] for k in order), strict=True))
        orders.append([moved.get(row, row) for row in orders[0]])
    stacked = np.hstack([sample.images[order] for order in orders])
    known = subset(sample.known, np.tile(np.arange(len(sample.where)), len(orders)))
    residual, solution = residuals_of(fit.probe, stacked, known)
    residuals, tissues = np.split(residual, len(orders), axis=1), np.split(solution.latent[0], len(orders))
    costs = np.quantile(np.linalg.norm(residuals, axis=1), 0.75, axis=1)
    best = int(costs.argmin())
    scatter = beside_similar_tissue(residuals[best], norms_of(sample.images), tissues[best])
    fits = as_sigma(residuals[best], freedom) < _OVER_NOISE * (found.sigma or as_sigma(scatter, freedom))
    if costs[0] <= (1.5 if fits else 5) * costs[best]:
        return None
    better = listing(image_set.labels[row] for row in orders[best])
    return finding(
        "order-wrong", f"the images may be in the wrong order: {better} fits {costs[0] / costs[best]:.1f} times better."
    )


def _best_gain(fit: Residuals, sample: Sample, rows: list[int]) -> tuple[float, float]:
    """The gain of some images that leaves the least residual, by secant steps, and the σ of what it leaves."""

    def residual(gain: float) -> Array:
        images = sample.images.copy()
        images[rows] /= gain
        return residuals_of(fit.probe, images, sample.known)[0]

    gain = 1.0
    for _ in range(4):
        here = residual(gain)
        slope = (residual(1.02 * gain) - here) / 0.02
        steps = -(here * slope).sum(axis=0) / (np.square(slope).sum(axis=0) + 1e-300)
        gain *= 1 + float(np.clip(np.median(steps), -0.3, 0.3))
    return gain, as_sigma(residual(gain), fit.probe.forward.degrees_of_freedom)


def _gains(image_set: ImageSet, fit: Residuals, noise: float) -> list[str]:
    """NAME=FACTOR for each image or scan whose gain alone would bring the residuals down to the noise."""
    images, origins = image_set.protocol.images, image_set.origins
    groups = {image.scan: [row for row, each in enumerate(images) if each.scan == image.scan] for image in images}
    if len({origin.shot for origin in origins}) > 1:  # the echoes of one train have one gain
        groups |= {image.name: [row] for row, image in enumerate(images)}
    sample, found = fit.sample.thinned(150), []
    for name, rows in groups.items() if len(groups) <= _MOST_GAINS else ():
        if len(rows) < len(images):
            gain, left = _best_gain(fit, sample, rows)
            if left < min(1.4 * noise, 0.6 * fit.whole) and abs(gain - 1) > 0.02:
                found.append((abs(np.log(gain)), f"{name}={gain * origins[rows[0]].gain:.3g}"))
    return [text for _, text in sorted(found)]


def misfit(image_set: ImageSet, found: Survey, fit: Residuals) -> Finding | None:
    """The likeliest cause of residuals beyond the noise, if there are any."""
    if fit.whole < _OVER_SIGNAL * found.data_scale:
        return None
    noise = max(found.sigma or 0.0, 0.0 if found.sigma_source == "given" else fit.noise, 1e-4 * fit.whole)
    doubtful = fit.whole > 1.2 * (found.sigma or noise) or len(fit.within) < 0.9 * len(fit.sample.where)
    if doubtful and sum(origin.by_order for origin in image_set.origins) > 1:
        wrong = _order(image_set, found, fit)
        if wrong:
            return wrong
    if fit.whole <= _OVER_NOISE * noise:
        return None
    size = (
        f"the residuals are {fit.whole / noise:.1f} times the noise ({fit.whole / found.data_scale:.1%} of the signal)"
    )
    if gains := _gains(image_set, fit, noise):
        return finding("gain", f"{size}. Another receiver gain would explain that: {' or '.join(gains[:4])}.")
    scans = fit.probe.forward.protocol.scans
    causes = "; ".join(dict.fromkeys(cause for scan in scans for cause in scan.conventions.left_out))
    return finding(
        "misfit", f"{size}, so the maps may be biased. No gain explains it. The usual causes here: {causes}."
    )
