"""Every voxel of a surveyed scan through an estimator, block by block."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from perk_cli.errors import PerkError, listing
from perk_cli.estimators.fitting import Estimator, Extras, fit_block, map_names
from perk_cli.estimators.model import Model
from perk_cli.estimators.refinement import subset
from perk_cli.estimators.status import Status
from perk_cli.files.stores import CHUNK_VOXELS, Storage, Store
from perk_cli.forking import can_fork, unordered_map
from perk_cli.journal import Journal
from perk_cli.parallel import spans
from perk_cli.physics.protocol import Protocol
from perk_cli.physics.tissue import Array
from perk_cli.workflows.diagnosis import check_model_suits, warn_of_imprecision, warn_of_status
from perk_cli.workflows.inputs.scan import Scan, Selection
from perk_cli.workflows.inputs.survey import Survey, sigma_needed
from perk_cli.workflows.inputs.trial import trial_fit
from perk_cli.workflows.options import Fitting
from perk_cli.workflows.training import probe_for

_CELL = 256


@dataclass(frozen=True)
class Mapped:
    """`maps` includes `status`. `summary` holds medians, and the share marked, over a sample of the object."""

    maps: dict[str, Store]
    counts: dict[str, int]
    sigma: float | None
    sigma_source: str | None
    summary: dict[str, float]


def float_maps(protocol: Protocol, fitting: Fitting) -> list[str]:
    """The names of a run's maps, other than `status`."""
    return map_names([*protocol.latent], fitting.uncertainty, fitting.report)


def default_block(images: int, latent: int, threads: int) -> int:
    """Voxels in a block: few enough for the cache or, on threads, enough to outlast hand-overs of Python's lock."""
    values = 400_000 if threads == 1 or can_fork() else 1_200_000
    return max(values // (images * (1 + latent)) // 1024, 1) * 1024


def _blocks(scan: Scan, block: int) -> list[slice]:
    """Spans that hold about `block` voxels of the mask each."""
    if scan.mask is None:
        return spans(scan.size, block)
    edges, before, longest = {0, scan.size}, 0, max(2 * CHUNK_VOXELS, 4 * block)
    for span in spans(scan.size, CHUNK_VOXELS):
        inside = scan.mask[span]
        cells = inside[: len(inside) // _CELL * _CELL].view(np.uint8).reshape(-1, _CELL).sum(axis=1, dtype=np.uint16)
        total = before + np.concatenate([[0], np.cumsum(cells, dtype=np.int64)])
        edges.update((span.start + _CELL * (np.flatnonzero(np.diff(total // block)) + 1)).tolist())
        before = int(total[-1])
    ordered = sorted(edges)
    return [slice(a + s.start, a + s.stop) for a, b in pairwise(ordered) for s in spans(b - a, longest)]


def _fit_selection(
    scan: Scan, estimator: Estimator, extras: Extras, where: Selection
) -> tuple[list[Array], Array, Array | None]:
    """The maps of the voxels that can be fitted, every voxel's status, and which were fitted, unless all."""
    images, known = scan.images_at(where), scan.known_at(where)
    status, chosen = np.zeros(images.shape[1], np.uint8), None
    for code, fault in (
        (Status.KAPPA_OUT_OF_RANGE, scan.out_of_range(known)),
        (Status.UNUSABLE_INPUT, scan.unusable(images)),
    ):
        if fault is not None:
            np.copyto(status, np.uint8(code), where=fault)
    if status.any():
        chosen = np.flatnonzero(status == 0)
        images, known = images.take(chosen, axis=1), dict(subset(known, chosen))
    if not images.shape[1]:
        return [], status, chosen
    with np.errstate(all="ignore"):
        maps, fitted = fit_block(estimator, images, known, extras, scan.clipped(images))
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


def _fit_span(scan: Scan, estimator: Estimator, extras: Extras, stores: list[Store], span: slice) -> Counter[int]:
    """Fill `span` of the maps' stores and of the status's, which is the last."""
    inside = None if scan.mask is None else np.flatnonzero(scan.mask[span])
    maps, status, chosen = _fit_selection(scan, estimator, extras, span if inside is None else inside + span.start)
    everywhere: Selection = slice(None) if inside is None else inside
    fitted = everywhere if chosen is None else chosen if inside is None else inside[chosen]
    for store, values in zip(stores, maps, strict=False):
        _put(store, span, fitted, values)
    _put(stores[-1], span, everywhere, status, elsewhere=Status.OUTSIDE_MASK)
    counts = Counter({int(code): int(np.count_nonzero(status == code.value)) for code in Status})
    counts[Status.OUTSIDE_MASK] = span.stop - span.start - len(status)
    return counts


def _fit_all(
    scan: Scan, estimator: Estimator, extras: Extras, fitting: Fitting, storage: Storage, journal: Journal
) -> tuple[dict[str, Store], Counter[int]]:
    latent = estimator.forward.latent.names
    if isinstance(estimator, Model):
        workers, block = fitting.threads, default_block(len(scan.images), len(latent), fitting.threads)
    else:  # a grid search builds its dictionaries for each block, on threads of its own
        workers, block = 1, 2**25 // len(scan.images)
    shared = workers > 1  # whether the workers are forked is settled only when they start
    maps = {name: storage.new(scan.size, np.float32, shared) for name in float_maps(scan.protocol, fitting)}
    maps["status"] = storage.new(scan.size, np.uint8, shared)
    blocks, stores = _blocks(scan, fitting.block_size or block), list(maps.values())
    parts = unordered_map(
        lambda span: _fit_span(scan, estimator, extras, stores, span), blocks, workers, journal, "fitting"
    )
    counts: Counter[int] = Counter()
    for part in parts:
        counts.update(part)
    return maps, counts


def map_scan(
    scan: Scan, found: Survey, estimator: Estimator, fitting: Fitting, storage: Storage, journal: Journal
) -> Mapped:
    forward = estimator.forward
    scan.protocol = forward.config  # with its fitted priors
    if fitting.rician and (not estimator.refines or forward.subspace):
        raise PerkError(
            "--rician needs refinement on magnitude images, with no subspace. Leave it out for this protocol."
        )
    with journal.stage("trial"):
        probe = estimator if isinstance(estimator, Model) and estimator.refines else probe_for(forward, fitting.threads)
        if isinstance(estimator, Model):
            check_model_suits(estimator, scan, found, journal)
        by_residuals = trial_fit(scan, found, probe, journal) if probe else None
    sigma, source = found.sigma or by_residuals, found.sigma_source or ("residuals" if by_residuals else None)
    if sigma:
        journal.note(f"σ = {sigma:.4g} ({source})")
        if isinstance(estimator, Model) and estimator.refines:
            warn_of_imprecision(estimator, scan, found, sigma, journal)
    elif fitting.rician or fitting.uncertainty:
        raise sigma_needed(scan)

    with journal.stage("fit"):
        maps, counts = _fit_all(
            scan,
            estimator,
            Extras(sigma, fitting.rician, fitting.uncertainty, fitting.report),
            fitting,
            storage,
            journal,
        )
    named = {code.key: counts[code] for code in Status}
    tally = ", ".join(f"{count:,} {key.replace('_', ' ')}" for key, count in named.items() if count)
    if counts[Status.OUTSIDE_MASK] + counts[Status.UNUSABLE_INPUT] + counts[Status.KAPPA_OUT_OF_RANGE] == scan.size:
        raise PerkError(
            f"{listing(scan.labels)}: no voxel could be fitted ({tally}). Check the images and the known maps."
        )
    journal.note(f"voxels: {tally}")
    status = maps["status"].take(found.where)
    warn_of_status(scan, found, status, counts, journal)
    good = found.where[status == Status.FITTED][:: 1 + len(status) // 10_000]
    summary = {name: float(np.median(maps[name].take(good))) for name in map_names(forward.latent.names) if good.size}
    return Mapped(maps, named, sigma, source, summary | {"marked": float(np.mean(status != Status.FITTED))})
