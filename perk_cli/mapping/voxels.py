"""Every voxel of a surveyed image set through an estimator, block by block."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from perk_cli.estimators.block import Estimator, Extras, fit_block, map_names
from perk_cli.estimators.model import Model
from perk_cli.estimators.refinement import subset
from perk_cli.estimators.status import Status
from perk_cli.files.stores import CHUNK_VOXELS, Storage, Store
from perk_cli.inputs.image_set import ImageSet, Selection, out_of_range
from perk_cli.inputs.survey import Survey, sigma_needed
from perk_cli.mapping import checks
from perk_cli.mapping.misfit import misfit
from perk_cli.mapping.noise import Noise, settle_noise
from perk_cli.mapping.residuals import try_fit
from perk_cli.mapping.training import probe_for
from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.forking import can_fork, unordered_map
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import FitOptions
from perk_cli.runtime.parallel import spans

_CELL = 256


@dataclass(frozen=True)
class Mapped:
    """`maps` includes `status`. `summary` holds medians, and the share marked, over a sample of the object."""

    maps: dict[str, Store]
    counts: dict[str, int]
    sigma: float | None
    sigma_source: str | None
    summary: dict[str, float]


def float_maps(protocol: SignalModel, options: FitOptions) -> list[str]:
    """The names of a run's maps, other than `status`."""
    return map_names([*protocol.latent], options.uncertainty, options.report)


def default_block(images: int, latent: int, threads: int) -> int:
    """Voxels in a block: few enough for the cache or, on threads, enough to outlast hand-overs of Python's lock."""
    values = 400_000 if threads == 1 or can_fork() else 1_200_000
    return max(values // (images * (1 + latent)) // 1024, 1) * 1024


def _blocks(image_set: ImageSet, found: Survey, block: int) -> list[slice]:
    """Spans that hold about `block` voxels of the mask each."""
    if found.mask is None:
        return spans(image_set.size, block)
    edges, before, longest = {0, image_set.size}, 0, max(2 * CHUNK_VOXELS, 4 * block)
    for span in spans(image_set.size, CHUNK_VOXELS):
        inside = found.mask[span]
        cells = inside[: len(inside) // _CELL * _CELL].view(np.uint8).reshape(-1, _CELL).sum(axis=1, dtype=np.uint16)
        total = before + np.concatenate([[0], np.cumsum(cells, dtype=np.int64)])
        edges.update((span.start + _CELL * (np.flatnonzero(np.diff(total // block)) + 1)).tolist())
        before = int(total[-1])
    ordered = sorted(edges)
    return [slice(a + s.start, a + s.stop) for a, b in pairwise(ordered) for s in spans(b - a, longest)]


def _fit_selection(
    image_set: ImageSet, found: Survey, estimator: Estimator, extras: Extras, noise: Noise, where: Selection
) -> tuple[list[Array], Array, Array | None]:
    """The maps of the voxels that can be fitted, every voxel's status, and which were fitted, unless all."""
    images, known = image_set.images_at(where), image_set.known_at(where, found.kappa_units)
    sigma = noise.at(where)
    status, chosen = np.zeros(images.shape[1], np.uint8), None
    for code, fault in (
        (Status.KAPPA_OUT_OF_RANGE, out_of_range(estimator.forward.protocol, known)),
        (Status.UNUSABLE_INPUT, image_set.unusable(images)),
    ):
        if fault is not None:
            np.copyto(status, np.uint8(code), where=fault)
    if status.any():
        chosen = np.flatnonzero(status == 0)
        images, known = images.take(chosen, axis=1), dict(subset(known, chosen))
        sigma = sigma[chosen] if isinstance(sigma, np.ndarray) else sigma
    if not images.shape[1]:
        return [], status, chosen
    with np.errstate(all="ignore"):
        maps, fitted = fit_block(estimator, images, known, replace(extras, sigma=sigma), found.clipped(images))
        if not all(np.isfinite(values.max() - values.min()) for values in maps):
            broken = ~np.isfinite(maps).all(axis=0)
            maps, fitted[broken] = [np.where(broken, 0, values) for values in maps], Status.UNUSABLE_INPUT
    status[slice(None) if chosen is None else chosen] = fitted
    return maps, status, chosen


def _put(store: Store, span: slice, where: Selection, values: Array, elsewhere: int = 0) -> None:
    """Set some voxels of a span that still holds zeros."""
    part = store[span]
    if elsewhere:
        part[:] = elsewhere
    part[where] = values
    if not isinstance(store, np.ndarray):
        store[span] = part


def _fit_span(
    image_set: ImageSet,
    found: Survey,
    estimator: Estimator,
    extras: Extras,
    noise: Noise,
    stores: list[Store],
    span: slice,
) -> Counter[int]:
    """Fill `span` of the maps' stores and of the status's, which is the last."""
    inside = None if found.mask is None else np.flatnonzero(found.mask[span])
    maps, status, chosen = _fit_selection(
        image_set, found, estimator, extras, noise, span if inside is None else inside + span.start
    )
    everywhere: Selection = slice(None) if inside is None else inside
    fitted = everywhere
    if chosen is not None:
        fitted = chosen if inside is None else inside[chosen]
    for store, values in zip(stores, maps, strict=False):
        _put(store, span, fitted, values)
    _put(stores[-1], span, everywhere, status, elsewhere=Status.OUTSIDE_MASK)
    counts = Counter({int(code): int(np.count_nonzero(status == code.value)) for code in Status})
    counts[Status.OUTSIDE_MASK] = span.stop - span.start - len(status)
    return counts


def _fit_all(
    image_set: ImageSet,
    found: Survey,
    estimator: Estimator,
    noise: Noise,
    options: FitOptions,
    storage: Storage,
    journal: Journal,
) -> tuple[dict[str, Store], Counter[int]]:
    latent = estimator.forward.latent.names
    extras = Extras(None, options.rician, options.uncertainty, options.report)
    if isinstance(estimator, Model):
        workers, block = options.threads, default_block(len(image_set.images), len(latent), options.threads)
    else:  # a grid search builds its dictionaries for each block, on threads of its own
        workers, block = 1, 2**25 // len(image_set.images)
    shared = workers > 1  # whether the workers are forked is settled only when they start
    maps = {name: storage.new(image_set.size, np.float32, shared) for name in float_maps(image_set.protocol, options)}
    maps["status"] = storage.new(image_set.size, np.uint8, shared)
    blocks, stores = _blocks(image_set, found, options.block_size or block), list(maps.values())
    parts = unordered_map(
        lambda span: _fit_span(image_set, found, estimator, extras, noise, stores, span),
        blocks,
        workers,
        journal,
        "fitting",
    )
    counts: Counter[int] = Counter()
    for part in parts:
        counts.update(part)
    return maps, counts


def _noise(image_set: ImageSet, found: Survey, estimator: Estimator, options: FitOptions, journal: Journal) -> Noise:
    """Try the fit on a sample, report a misfit, and settle σ."""
    if isinstance(estimator, Model):
        journal.report(checks.model_suits(estimator, image_set, found))
    probe = (
        estimator
        if isinstance(estimator, Model) and estimator.refines
        else probe_for(estimator.forward, options.threads)
    )
    residuals = try_fit(image_set, found, probe) if probe else None
    if residuals:
        journal.report(misfit(image_set, found, residuals))
    needed = options.rician or options.uncertainty
    noise = settle_noise(image_set, found, residuals, needed, journal)
    if noise.sigma:
        journal.note(f"σ = {noise.sigma:.4g} ({noise.source})")
    elif needed:
        raise sigma_needed(image_set)
    return noise


def map_images(
    image_set: ImageSet, found: Survey, estimator: Estimator, options: FitOptions, storage: Storage, journal: Journal
) -> Mapped:
    """Check the fit on a sample, fit every voxel, and judge the result. The maps are kept in `storage`."""
    forward = estimator.forward
    if options.rician and (not estimator.refines or forward.subspace):
        raise PerkError(
            "--rician needs refinement on magnitude images, with no subspace. Leave it out for this protocol."
        )
    with journal.stage("trial"):
        noise = _noise(image_set, found, estimator, options, journal)
    with journal.stage("fit"):
        maps, counts = _fit_all(image_set, found, estimator, noise, options, storage, journal)
    named = {code.key: counts[code] for code in Status}
    tally = ", ".join(f"{count:,} {key.replace('_', ' ')}" for key, count in named.items() if count)
    if (
        counts[Status.OUTSIDE_MASK] + counts[Status.UNUSABLE_INPUT] + counts[Status.KAPPA_OUT_OF_RANGE]
        == image_set.size
    ):
        raise PerkError(
            f"{listing(image_set.labels)}: no voxel could be fitted ({tally}). Check the images and the known maps."
        )
    journal.note(f"voxels: {tally}")

    status = maps["status"].take(found.where)
    values = {name: maps[name].take(found.where) for name in map_names(forward.latent.names)}
    journal.check(
        checks.CHECKS, checks.Fitted(image_set, found, estimator, options, noise.sigma, status, values, counts)
    )
    if options.strict:
        journal.require_no_warning()
    good = status == Status.FITTED
    summary = {name: float(np.median(each[good])) for name, each in values.items() if good.any()}
    return Mapped(maps, named, noise.sigma, noise.source, summary | {"marked": float(np.mean(~good))})
