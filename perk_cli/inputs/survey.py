"""A look at a sample of voxels before any fit: the noise, the object, κ's scale, clipping, wrong images."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perk_cli.files.stores import CHUNK_VOXELS, Storage, Voxels
from perk_cli.inputs.image_set import ImageSet, out_of_range
from perk_cli.inputs.plan import flag_for
from perk_cli.physics.noise import background_sigma, chi_squared_quantile
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import AUTO, Inputs
from perk_cli.runtime.parallel import ordered_map, spans

_CONVERTER_LIMITS = (4095, 32767, 65535)
_LEVELS = 32
_USUAL_KAPPA = {1.0: (0.6, 1.5), 100.0: (70.0, 140.0)}


@dataclass(frozen=True)
class Survey:
    """`where` are sampled voxels of the object, with their `images` and `known` values.

    `means` and `peak` are over the whole volume. `sigma` is the given one or the background's, if any.
    `mask` is the given one or the automatic one. `ceilings` holds the value at which each clipped image ends.
    """

    where: Array
    images: Array
    known: dict[str, Array]
    means: Array
    peak: float
    sigma: float | None
    sigma_source: str | None
    mask: Voxels | None
    mask_name: str | None
    kappa_scale: float
    ceilings: dict[int, float]

    def clipped(self, images: Array) -> Array | None:
        """Which samples of `images` (images, voxels) lie at their image's ceiling; None if there is none."""
        if not self.ceilings:
            return None
        found = images == np.array([[self.ceilings.get(row, np.nan)] for row in range(len(images))], np.float32)
        return found if found.any() else None

    def median(self, known: str) -> float:
        """A known map's median over the object, without its zeros."""
        return float(np.nanmedian(self.known[known][self.known[known] != 0]))

    @cached_property
    def data_scale(self) -> float:
        """The object's median root-mean-square signal."""
        return float(np.median(norms_of(self.images))) / len(self.images) ** 0.5


def sigma_needed(image_set: ImageSet) -> PerkError:
    """The refusal for a run that needs σ and has found none."""
    return PerkError(f"{image_set.labels[0]}: there is no background or residual to take the noise from. Pass --sigma.")


def norms_of(images: Array) -> Array:
    """Each voxel's norm over `images` (images, voxels), in float64."""
    return np.sqrt(np.square(np.abs(images), dtype=np.float64).sum(axis=0))


def _spread(total: int, count: int) -> Array:
    """Up to `count` rising positions, one from each stretch, so that no row or slice is favoured."""
    if total <= count:
        return np.arange(total)
    edges = np.arange(count + 1) * total // count
    return edges[:-1] + (np.random.default_rng(0).random(count) * np.diff(edges)).astype(int)


def _inside(image_set: ImageSet, mask: Voxels, name: str | None, count: int) -> Array:
    chunks = spans(image_set.size, CHUNK_VOXELS)
    starts = np.cumsum([0, *(np.count_nonzero(mask[span]) for span in chunks)])
    if not starts[-1]:
        raise PerkError(f"{name}: the mask is empty. Give one with non-zero voxels, or none.")
    ranks = _spread(int(starts[-1]), count)
    groups = np.split(ranks, np.searchsorted(ranks, starts[1:-1]))
    return np.concatenate(
        [
            np.flatnonzero(mask[s])[g - first] + s.start
            for s, g, first in zip(chunks, groups, starts, strict=False)
            if g.size
        ]
    )


def object_threshold(norms: Array, images: int, sigma: float | None, share: float) -> float:
    """The norm that noise hardly ever reaches, and at least a `share` of the bright voxels'."""
    noise = sigma * chi_squared_quantile(2 * images, 4.5) ** 0.5 if sigma else 0.0
    return max(noise, share * float(np.quantile(norms, 0.99)))


def _ceiling(image: Voxels, size: int, step: float) -> tuple[float, bool]:
    """The largest value, and whether voxels pile up there."""
    chunks = spans(size, CHUNK_VOXELS)
    peaks = []
    for span in chunks:
        values = image[span]
        peak = values.max()
        peaks.append(peak if np.isfinite(peak) else values.max(where=np.isfinite(values), initial=0))
    top = max(peaks)
    ties = sum(np.count_nonzero(image[span] == top) for span, peak in zip(chunks, peaks, strict=True) if peak == top)
    if ties >= 2 and any(abs(float(top) / unit - limit) < 0.01 for limit in _CONVERTER_LIMITS for unit in (step, 1)):
        return float(top), True
    if ties < 10 or top <= 0:
        return float(top), False
    # Noise spreads true values over many levels. A noiseless phantom has few, and is not taken for clipped.
    levels: Counter[float] = Counter()
    for span in chunks:
        values = image[span]
        distinct, counts = np.unique(values[(values < top) & (values > 0.5 * top)], return_counts=True)
        levels.update(dict(zip(distinct[-_LEVELS:].tolist(), counts[-_LEVELS:].tolist(), strict=True)))
    return float(top), len(levels) >= _LEVELS and int(ties) > 4 * max(levels[level] for level in sorted(levels)[-8:])


def _refuse_wrong_images(image_set: ImageSet, everywhere: Array, in_object: Array) -> None:
    """`everywhere` holds magnitudes with their sign, if they came with one."""
    seen: dict[bytes, int] = {}
    for index, (row, image, label) in enumerate(
        zip(in_object, image_set.protocol.images, image_set.labels, strict=True)
    ):
        if image.signed or row.size < 50:
            continue
        row = row.real
        if not row.any() and len(in_object) <= 64:
            raise PerkError(f"{label}: it is zero throughout the object. Give the right file for {image.name}.")
        if row.min() < row.max() and seen.setdefault(row.tobytes(), index) != index:
            twin = image_set.labels[seen[row.tobytes()]]
            raise PerkError(f"{twin} and {label} hold the same voxels: one is a copy. Give the right file for each.")
        whole, top = everywhere[index], np.abs(everywhere[index]).max()
        wraps = np.mean(whole < -0.2 * top) > 0.02 or np.mean(row < -0.05 * top) > 0.2
        if not wraps and len(everywhere) <= 64 and np.mean(whole > 0.75 * top) > 0.02:
            # Phase stored from zero up is uniform where the other images are dark.
            rest = norms_of(np.delete(everywhere, index, axis=0))
            dark, shares = whole[rest < 0.05 * rest.max()], np.array([0.1, 0.3, 0.5, 0.7, 0.9])
            wraps = dark.size > 200 and np.abs(np.quantile(dark, shares) / top - shares).max() < 0.06
        if wraps:
            raise PerkError(
                f"{label}: its values look like a phase or real image, not a magnitude. Give the magnitude."
            )


def _kappa_scale(image_set: ImageSet, where: Array, given: float | None, journal: Journal) -> float:
    if isinstance(image_set.known.get("kappa", 1.0), float):
        return 1.0
    values = image_set.known_at(where, 1.0)["kappa"]
    name, values = image_set.names["kappa"], values[np.isfinite(values) & (values > 0)]
    if not values.size:
        raise PerkError(f"{name}: κ is zero or missing over the whole object. Check that it covers the images.")
    median = float(np.median(values))
    scale = given or next((s for s, (low, high) in _USUAL_KAPPA.items() if low <= median <= high), None)
    if scale is None or not 0.25 <= median / scale <= 2.5:
        raise PerkError(
            f"{name}: κ's median over the object is {median:.4g}, "
            + (
                f"which --kappa-scale {given:g} makes {median / given:.3g}"
                if given
                else "neither a ratio nor a percentage"
            )
            + ". Pass --kappa-scale with the value that means the nominal angle. For Siemens TFL that is 10 × the "
            "angle set on the scanner (often 800 or 900); the sidecar's angle is often wrong."
        )
    kind = "as given" if given else {1.0: "a ratio", 100.0: "percent"}[scale]
    journal.note(f"κ: scale {scale:g} ({kind}), median {median / scale:.3f} over the object")
    if not given and scale == 100 and median < 85:
        journal.warn(
            f"{name}: median {median:.3g} is read as percent, but could be degrees. Settle it with --kappa-scale."
        )
    return scale


def _mask_above(image_set: ImageSet, threshold: float, storage: Storage, threads: int) -> Voxels:
    mask = storage.new(image_set.size, np.bool_)

    def fill(span: slice) -> None:
        with np.errstate(all="ignore"):
            scaled = np.abs(image_set.images_at(span)) / np.float32(threshold)
            mask[span] = ~(np.einsum("dv,dv->v", scaled, scaled) <= 1)  # NaN stays in, to be counted

    list(ordered_map(fill, spans(image_set.size, CHUNK_VOXELS // len(image_set.images)), threads))
    return mask


def _with_signal(image_set: ImageSet, where: Array) -> tuple[Array, Array]:
    """Those of the voxels that are finite and not zero, and their images."""
    images = image_set.images_at(where)
    keep = np.isfinite(images).all(axis=0) & images.any(axis=0)
    return (where, images) if keep.all() else (where[keep], images.compress(keep, axis=1))


def _sample_volume(image_set: ImageSet, count: int) -> tuple[Array, Array, float]:
    """Sampled voxels with signal, their images, and the share of the volume that has signal."""
    sampled = _spread(image_set.size, count)
    where, images = _with_signal(image_set, sampled)
    if where.size:
        return where, images, where.size / sampled.size
    for span in spans(image_set.size, CHUNK_VOXELS // len(image_set.images)):  # so few that the sample missed them
        where, images = _with_signal(image_set, np.arange(span.start, span.stop))
        if where.size:
            return where, images, where.size / image_set.size
    raise PerkError(f"{listing(image_set.labels)}: no voxel is finite and non-zero in these images. Check the files.")


def _known_over_object(image_set: ImageSet, where: Array, kappa_scale: float) -> dict[str, Array]:
    known = {}
    for name, values in image_set.known_at(where, kappa_scale).items():
        known[name] = np.broadcast_to(values, len(where))
        outside = out_of_range(image_set.protocol, {name: values})
        if outside is not None and outside.all():
            low, high = image_set.protocol.known[name].support
            raise PerkError(
                f"{image_set.names[name]}: no voxel of the object has {name} within {low:g} to {high:g}. "
                f"Check the units and the position of the map given to {flag_for(name)}, or widen the range."
            )
    return known


def survey(image_set: ImageSet, inputs: Inputs, storage: Storage, threads: int, journal: Journal) -> Survey:
    """Look at a sample of `image_set`, and return what was found. An automatic mask is kept in `storage`."""
    count = int(np.clip(1_000_000 // len(image_set.images), 1000, 40_000))
    where, whole, filled = _sample_volume(image_set, count)
    images, magnitudes = whole, np.abs(whole)
    background = background_sigma(magnitudes)
    mask, mask_name = image_set.mask, image_set.names.get("mask")
    if inputs.mask == AUTO:
        threshold = object_threshold(norms_of(whole), len(whole), background, 0.03 if background else 0.05)
        mask, mask_name = _mask_above(image_set, threshold, storage, threads), "--mask auto"
        journal.note(f"mask: voxels whose signal norm is above {threshold:.4g}")
    if mask is not None:
        where, images = _with_signal(image_set, _inside(image_set, mask, mask_name, count))
        if not where.size:
            raise PerkError(f"{mask_name}: no voxel in the mask has finite, non-zero signal. Check the mask.")
    norms = norms_of(images)
    bright = norms > object_threshold(norms, len(images), background, 0.1)
    if bright.any():
        where, images = where[bright], images.compress(bright, axis=1)
    _refuse_wrong_images(image_set, whole.real, images)
    kappa_scale = _kappa_scale(image_set, where, inputs.kappa_scale, journal)
    known = _known_over_object(image_set, where, kappa_scale)

    rows = [index for index, image in enumerate(image_set.protocol.images) if not image.signed]
    tops = list(
        ordered_map(lambda row: _ceiling(image_set.images[row], image_set.size, image_set.steps[row]), rows, threads)
    )
    ceilings = {row: top for row, (top, piled) in zip(rows, tops, strict=True) if piled}
    peak = max((top for top, _ in tops), default=0.0)
    source = "background" if background else None
    if inputs.sigma:
        source = "given"
    means = filled * magnitudes.mean(axis=1, dtype=np.float64)
    return Survey(
        where, images, known, means, peak, inputs.sigma or background, source, mask, mask_name, kappa_scale, ceilings
    )
