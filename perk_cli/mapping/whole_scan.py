"""Parameters that are one number for a whole image set: the values that leave a sample the least total residual."""

from dataclasses import replace

import numpy as np

from perk_cli.checks.residuals import Sample, fittable, residuals_of
from perk_cli.estimators.coordinates import Coordinates
from perk_cli.estimators.fitter import Fitter
from perk_cli.estimators.refinement import constant
from perk_cli.load.image_set import ImageSet
from perk_cli.load.survey import Survey
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.findings import finding
from perk_cli.runtime.journal import Journal

_VOXELS = 400
"""One number from 400 voxels has a twentieth of one voxel's scatter. All are fitted at each of 32 trial values, so
halving that again would take four times as long."""
_POINTS = 11
"""The coarse scan steps by a tenth of the range, and the fine one by a hundredth. Fewer points may miss the right dip,
and each costs a fit of the sample."""


def _lowest(places: Array, totals: Array) -> float:
    """The lowest of the ends and of the parabolas through each dip, since two dips may lie close together."""
    candidates = [(totals[0], places[0]), (totals[-1], places[-1])]
    for place, before, at, after in zip(places[1:], totals, totals[1:], totals[2:], strict=False):
        if before > at <= after:
            shift = 0.5 * (before - after) / (before - 2 * at + after)
            candidates.append((at - 0.25 * (before - after) * shift, place + shift * (places[1] - places[0])))
    return float(min(candidates)[1])


def _best_along(probe: Fitter, sample: Sample, values: dict[str, float], name: str) -> float:
    """A coarse scan of one parameter's range, then a finer one around its best point."""
    axis = Coordinates({name: probe.forward.protocol.given[name]})

    def residuals(place: float) -> Array:
        trial = values | {name: float(axis.decode(np.array([[place]]))[0, 0])}
        known = sample.known | {key: constant(value) for key, value in trial.items()}
        return np.nan_to_num(np.square(residuals_of(probe.pinned(trial), sample.images, known)[0]).sum(axis=0))

    places = np.linspace(axis.low[0, 0], axis.high[0, 0], _POINTS)
    costs = np.array([residuals(place) for place in places])
    # Voxels that no value explains, as at edges and in fat, must not outweigh the rest.
    weights = 1 / np.maximum(costs.min(axis=0), max(np.median(costs.min(axis=0)), 1e-300))
    best = int((costs @ weights).argmin())
    places = np.linspace(places[max(best - 1, 0)], places[min(best + 1, _POINTS - 1)], 2 * _POINTS - 1)
    place = _lowest(places, np.array([residuals(place) @ weights for place in places]))
    return float(axis.clip(axis.decode(np.array([[place]])))[0, 0])


def settle_whole_scan(
    image_set: ImageSet, found: Survey, probe: Fitter | None, journal: Journal
) -> tuple[ImageSet, Survey]:
    """The image set and its survey, with a value for each whole-scan parameter that was not given."""
    priors = {name: prior for name, prior in image_set.protocol.given.items() if name not in image_set.known}
    if not priors:
        return image_set, found
    sample = fittable(found, image_set.protocol, _VOXELS)
    if probe is None or probe.forward.degrees_of_freedom < 1 or not len(sample.where):
        raise PerkError(
            f"{image_set.labels[0]}: these images leave no residual to estimate {listing(priors)} by. "
            f"Move it under 'fixed' in the protocol. Or pass --known {next(iter(priors))}=VALUE."
        )
    values = whole_scan_values(image_set) | {
        name: float(prior.quantile(np.array(0.5))) for name, prior in priors.items()
    }
    for name in list(priors) * (1 if len(priors) == 1 else 3):
        values[name] = _best_along(probe, sample, values, name)
    for name, prior in priors.items():
        end = ", at an end of its range" if np.isclose(values[name], prior.support, 1e-3).any() else ""
        journal.note(f"{name} = {values[name]:.3g} for the whole scan{end}, from {len(sample.where)} voxels")
        if end and prior.flag_bounds:
            cause = f"{name} is at an end of its range, {values[name]:.3g}, for the whole scan."
            journal.report(finding("nuisance-at-bound", cause))
    known = {name: np.full(len(found.where), values[name], np.float32) for name in priors}
    names = image_set.names | dict.fromkeys(priors, "estimated")
    return replace(image_set, known=image_set.known | values, names=names), replace(found, known=found.known | known)


def whole_scan_values(image_set: ImageSet) -> dict[str, float]:
    """Those of the whole-scan parameters that have their value."""
    listed = image_set.protocol.whole_scan or {}
    return {name: value for name, value in image_set.known.items() if name in listed and isinstance(value, float)}
