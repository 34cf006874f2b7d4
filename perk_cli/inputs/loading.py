"""Reading the files of a plan into an image set."""

from collections.abc import Hashable
from functools import partial
from itertools import product

import numpy as np

from perk_cli.files.grid import Resampled
from perk_cli.files.images import Convert, as_mask, magnitude, read_into, read_volumes
from perk_cli.files.sidecars import Sidecar, read_sidecar
from perk_cli.files.source import Source
from perk_cli.files.stores import CHUNK_VOXELS, BySlice, Storage, Store, Voxels
from perk_cli.inputs.identify import PHASE, UNI
from perk_cli.inputs.image_set import ImageSet, Origin
from perk_cli.inputs.known import delays_by_slice
from perk_cli.inputs.matching import BY_ORDER, Match
from perk_cli.inputs.parts import from_uni, radians_per_unit, uni_span
from perk_cli.inputs.plan import SIGMA, Plan
from perk_cli.physics.tissue import Array
from perk_cli.runtime.parallel import ordered_map, spans


def _image_values(values: Array, signed: bool, gain: float) -> Array:
    values = values if signed else magnitude(values)
    return values if gain == 1 else values / gain


def _resampled(name: str, source: Source, plan: Plan) -> Resampled:
    volume = read_volumes(source)[0]
    valid = np.isfinite(volume)
    if name == SIGMA or plan.protocol.given[name].stated[0] > 0:
        valid &= volume > 0
    placement = plan.placements[source]
    return Resampled(volume, valid, placement.map, placement.images)


def _shot(match: Match) -> Hashable:
    """What images that are acquired together share: MP2RAGE's, or echoes that differ only in TE and have one series."""
    if match.image.sequence == "mp2rage":
        return match.image.scan
    but_echo = tuple((key, values[0]) for key, values in match.image.settings.items() if key not in ("te_ms", "echo"))
    return match.image.scan, but_echo, match.volume.sidecar.words("SeriesNumber")


def _origin(match: Match, gain: float) -> Origin:
    source = match.volume.source
    step = abs(source.slope) / gain if source.is_integer and not match.uni else 0.0
    return Origin(match.volume.label, source.label, _shot(match), step, gain, match.by == BY_ORDER)


def _extremes(volumes: list[Store], chunks: list[slice]) -> tuple[float, float]:
    ends = [end(np.nan_to_num(volume[span])) for volume in volumes for span in chunks for end in (np.min, np.max)]
    return float(min(ends)), float(max(ends))


def _from_uni(plan: Plan, images: list[Store], uni: Store, label: str) -> None:
    """Make MP2RAGE's two signed images agree with UNI."""
    chunks = spans(plan.grid.size, CHUNK_VOXELS)
    limits = uni_span(*_extremes([uni], chunks), label)
    timed = sorted((match.image.settings["ti_ms"], row) for row, match in enumerate(plan.matches) if match.uni)
    first, second = (images[row] for _, row in timed)
    alone = plan.matches[timed[0][1]].volume.series.part == UNI
    for span in chunks:
        first[span], second[span] = from_uni(
            uni[span], limits, None if alone else (first[span].real, second[span].real)
        )


def _join(plan: Plan, images: list[Store], parts: dict[int, Store]) -> None:
    """Make complex images of those that have another part."""
    chunks = spans(plan.grid.size, CHUNK_VOXELS)
    partners = {row: partner for row in parts if (partner := plan.matches[row].volume.partner)}
    phases = [row for row, partner in partners.items() if partner.part == PHASE]
    if phases:
        unit = radians_per_unit(*_extremes([parts[row] for row in phases], chunks), partners[phases[0]].label)
    for row, span in product(parts, chunks):
        if row in phases:
            images[row][span] = images[row][span] * np.exp(1j * (np.float32(unit) * parts[row][span]))
        else:
            images[row][span] = images[row][span] + 1j * (parts[row][span] / plan.gains[row])


def load(plan: Plan, storage: Storage, threads: int) -> ImageSet:
    """Read the files side by side."""
    size = plan.grid.size
    targets: dict[Source, dict[int, tuple[Store, Convert]]] = {source: {} for source in plan.turns}

    def reserve(source: Source, index: int, dtype: type, convert: Convert) -> Store:
        targets[source][index] = storage.new_input(size, dtype), convert
        return targets[source][index][0]

    images: list[Store] = []
    for match, gain in zip(plan.matches, plan.gains, strict=True):
        if match.volume.series.part == UNI:
            images.append(storage.new_input(size, np.complex64))
            continue
        convert = partial(_image_values, signed=match.image.signed, gain=gain)
        images.append(
            reserve(
                match.volume.source,
                match.volume.index,
                np.complex64 if match.image.signed else np.float32,
                convert,
            )
        )
    parts = {
        row: reserve(match.other_part, match.volume.index, np.float32, magnitude)
        for row, match in enumerate(plan.matches)
        if match.other_part and not match.uni
    }
    uni = next((match.uni for match in plan.matches if match.uni), None)
    uni_values = reserve(uni, 0, np.float32, magnitude) if uni else None
    known: dict[str, Voxels | float] = {}
    names = {"mask": plan.mask.label} if plan.mask else {}
    for name, source in plan.known.items():
        if isinstance(source, float):
            known[name], names[name] = source, f"{source:g}"
        else:
            aligned = source in plan.turns
            known[name] = reserve(source, 0, np.float32, magnitude) if aligned else _resampled(name, source, plan)
            names[name] = source.label
    mask = reserve(plan.mask, 0, np.bool_, as_mask) if plan.mask else None
    list(ordered_map(lambda s: read_into(s, targets[s], plan.grid, plan.turns[s]), targets, min(threads, 8)))
    _join(plan, images, parts)
    if uni and uni_values is not None:
        _from_uni(plan, images, uni_values, uni.label)
    if plan.protocol.slice_delays and "ti_delay" not in known:
        delays = delays_by_slice(plan.protocol, plan.grid.shape, plan.reference.label)
        known["ti_delay"], names["ti_delay"] = BySlice(delays, size // len(delays)), "slice_delay_ms"
    kappa = plan.known.get("kappa")
    sigma = known.pop(SIGMA, None)
    assert not isinstance(sigma, float)
    return ImageSet(
        plan.protocol,
        plan.grid,
        list(images),
        [_origin(match, gain) for match, gain in zip(plan.matches, plan.gains, strict=True)],
        known,
        mask,
        names,
        sigma=sigma,
        kappa_sidecar=read_sidecar(kappa.path)
        if isinstance(kappa, Source) and not plan.inputs.ignore_sidecars
        else Sidecar(),
    )
