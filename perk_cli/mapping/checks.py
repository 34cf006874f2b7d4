"""Whether a model suits an image set, and what the status of its fit should tell the user."""

from collections import Counter

import numpy as np

from perk_cli.estimators.block import Extras, fit_block, map_names
from perk_cli.estimators.model import Model
from perk_cli.estimators.status import Status
from perk_cli.inputs.image_set import ImageSet, out_of_range
from perk_cli.inputs.survey import Survey
from perk_cli.mapping.residuals import fittable
from perk_cli.physics.fisher import natural_scale
from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import single_blas

_SCALE_TOLERANCE = 1.5
_IMPRECISE = 0.2


def _voxels(count: int) -> str:
    return "1 voxel is" if count == 1 else f"{count:,} voxels are"


def check_model_suits(model: Model, image_set: ImageSet, found: Survey, journal: Journal) -> None:
    """Refuse a raw-magnitude model at another data scale, and warn of one trained for another SNR."""
    if model.calibration:
        ratio = found.data_scale / model.calibration.data_scale
        if not 1 / _SCALE_TOLERANCE < ratio < _SCALE_TOLERANCE:
            raise PerkError(
                f"{image_set.labels[0]}: the signal is {ratio:.3g} times that which this model was trained for, "
                "and a model of raw magnitudes serves one data scale. "
                "Train it on these images, or use the default estimator."
            )
    elif not model.refines and found.sigma and model.protocol.training.snr:
        (low, high), snr = model.protocol.training.snr, found.data_scale / found.sigma
        if snr < low / 1.5:
            journal.warn(
                f"the SNR is about {snr:.0f}, but the model was trained for {low:g} to {high:g} and does not refine. "
                "Set training.snr around the data's."
            )


def warn_of_imprecision(model: Model, image_set: ImageSet, found: Survey, sigma: float, journal: Journal) -> None:
    """A protocol that lacks a scan can fit perfectly and still say little."""
    images, known = fittable(image_set, found, model.protocol, 200)
    if not images.shape[1]:
        return
    with single_blas(), np.errstate(all="ignore"):
        values = fit_block(model, images, known, Extras(sigma, uncertainty=True))[0]
    maps = dict(zip(map_names([*model.protocol.latent], True), values, strict=True))
    for name, prior in model.protocol.latent.items():
        share = float(np.median(maps[f"{name}_sd"] / natural_scale(model.protocol, name, maps[name])))
        if prior.flag_bounds and share > _IMPRECISE:
            journal.warn(
                f"{name} is poorly determined: a typical voxel's standard deviation is {share:.0%}. "
                "Check that no scan is missing; perk analyze shows what a protocol can give."
            )


def warn_of_status(
    image_set: ImageSet, found: Survey, protocol: SignalModel, status: Array, counts: Counter[int], journal: Journal
) -> None:
    """Judge by the object's voxels: the background is expected to fail."""
    share = np.bincount(status, minlength=len(Status)) / len(status)
    if share[Status.KAPPA_OUT_OF_RANGE] > 0.005:
        names = [n for n, values in found.known.items() if out_of_range(protocol, {n: values}) is not None]
        ranges = "; ".join(
            "{} ({}) outside {:g} to {:g}".format(n, image_set.names[n], *protocol.known[n].support) for n in names
        )
        journal.warn(
            f"{share[Status.KAPPA_OUT_OF_RANGE]:.1%} of the object is not fitted (status 3), with {ranges}, "
            "or not covered. Check the map, or widen its range in the protocol."
        )
    if counts[Status.UNUSABLE_INPUT] and (found.mask is not None or share[Status.UNUSABLE_INPUT] > 0.005):
        journal.warn(
            f"{_voxels(counts[Status.UNUSABLE_INPUT])} not fitted (status 2): an image is NaN, infinite or zero there."
        )
    if counts[Status.CLIPPED]:
        journal.warn(
            f"{_voxels(counts[Status.CLIPPED])} clipped (status 6) at the top of the scanner's range in "
            f"{listing((image_set.labels[row] for row in found.ceilings), 3)}. They are fitted from their other images "
            "where that is possible, and are 0 elsewhere. Lower the scanner's image scaling."
        )
    if share[Status.AT_BOUND] > 0.1:
        journal.warn(
            f"{share[Status.AT_BOUND]:.0%} of the object is at or beyond a bound of the prior (status 4), "
            "and those values are not estimates. Widen the ranges, or check the order and gains of the images."
        )
    if share[Status.NOT_CONVERGED] > 0.02:
        journal.warn(
            f"{share[Status.NOT_CONVERGED]:.0%} of the object did not converge (status 5). Raise training.max_steps."
        )
