"""Reading the files of a plan into an image set."""

from functools import partial
from pathlib import Path

import numpy as np

from perk_cli.files.grid import Grid, Reorientation, Resampled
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
from perk_cli.runtime.journal import Journal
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


def _origin(match: Match, gain: float, shot: tuple[int, int], interleaved: bool) -> Origin:
    """Echoes of one excitation share a series too, if the sidecars number them."""
    source = match.volume.source
    series = "" if interleaved else match.volume.sidecar.words("SeriesNumber")
    step = abs(source.slope) / gain if source.is_integer and not match.uni else 0.0
    return Origin(match.volume.label, source.label, (shot, series), step, gain, match.by == BY_ORDER)


def _extremes(volumes: list[Store]) -> tuple[float, float]:
    chunks = (np.nan_to_num(volume[span]) for volume in volumes for span in spans(volume.size, CHUNK_VOXELS))
    ends = [end(chunk) for chunk in chunks for end in (np.min, np.max)]
    return float(min(ends)), float(max(ends))


def _from_uni(plan: Plan, images: list[Store], uni: Store, label: str) -> None:
    """Make MP2RAGE's two signed images agree with UNI."""
    limits = uni_span(*_extremes([uni]), label)
    timed = sorted((match.image.settings["ti_ms"], row) for row, match in enumerate(plan.matches) if match.uni)
    first, second = (images[row] for _, row in timed)
    alone = plan.matches[timed[0][1]].volume.series.part == UNI
    for span in spans(uni.size, CHUNK_VOXELS):
        first[span], second[span] = from_uni(
            uni[span], limits, None if alone else (first[span].real, second[span].real)
        )


def _join(plan: Plan, images: list[Store], parts: dict[int, Store]) -> None:
    """Make complex images of those that have another part."""
    partners = {row: partner for row in parts if (partner := plan.matches[row].volume.partner)}
    phases = [row for row, partner in partners.items() if partner.part == PHASE]
    if phases:
        unit = radians_per_unit(*_extremes([parts[row] for row in phases]), partners[phases[0]].label)
    for row, part in parts.items():
        for span in spans(part.size, CHUNK_VOXELS):
            if row in phases:
                images[row][span] = images[row][span] * np.exp(1j * (np.float32(unit) * part[span]))
            else:
                images[row][span] = images[row][span] + 1j * (part[span] / plan.gains[row])


class _Reader:
    """Hands out a store for each volume that is wanted, and then reads each file once."""

    def __init__(self, plan: Plan, storage: Storage) -> None:
        self._plan, self._storage = plan, storage
        self._targets: dict[Source, dict[int, tuple[Store, Convert]]] = {}

    def grid_of(self, source: Source) -> Grid:
        """The plan's grid, unless the file is yet to be registered to it."""
        return self._plan.grid if source in self._plan.turns else source.grid

    def reserve(self, source: Source, index: int, dtype: type, convert: Convert) -> Store:
        store = self._storage.new_input(self.grid_of(source).size, dtype)
        self._targets.setdefault(source, {})[index] = store, convert
        return store

    def image(self, match: Match, gain: float) -> Store:
        """An image's store. One that is made from coils or from UNI is filled later."""
        volume, dtype = match.volume, np.complex64 if match.image.signed else np.float32
        if volume.series.part == UNI or volume.source.coils > 1:
            return self._storage.new_input(self.grid_of(volume.source).size, dtype)
        return self.reserve(
            volume.source, volume.index, dtype, partial(_image_values, signed=match.image.signed, gain=gain)
        )

    def read(self, threads: int) -> None:
        def one(source: Source) -> None:
            read_into(
                source, self._targets[source], self.grid_of(source), self._plan.turns.get(source, Reorientation())
            )

        list(ordered_map(one, self._targets, min(threads, 8)))


def _known_maps(plan: Plan, reader: _Reader) -> tuple[dict[str, Voxels | float], dict[str, str]]:
    """The known maps, and their names in messages."""
    known: dict[str, Voxels | float] = {}
    names = {"mask": plan.mask.label} if plan.mask else {}
    for name, source in plan.known.items():
        if isinstance(source, float):
            known[name], names[name] = source, f"{source:g}"
        else:
            aligned = source in plan.turns
            known[name] = (
                reader.reserve(source, 0, np.float32, magnitude) if aligned else _resampled(name, source, plan)
            )
            names[name] = source.label
    if plan.protocol.slice_delays and "ti_delay" not in known:
        delays = delays_by_slice(plan.protocol, plan.grid.shape, plan.reference.label)
        known["ti_delay"], names["ti_delay"] = BySlice(delays, plan.grid.size // len(delays)), "slice_delay_ms"
    return known, names


def load(plan: Plan, storage: Storage, scratch: Path, threads: int, journal: Journal) -> ImageSet:
    """Read the files side by side, and make one image of each set of parts or coils.

    Undo motion if that is asked for.
    """
    reader, protocol = _Reader(plan, storage), plan.protocol
    images = [reader.image(match, gain) for match, gain in zip(plan.matches, plan.gains, strict=True)]
    parts = {
        row: reader.reserve(match.other_part, match.volume.index, np.float32, magnitude)
        for row, match in enumerate(plan.matches)
        if match.other_part and not match.uni
    }
    uni = next((match.uni for match in plan.matches if match.uni), None)
    uni_values = reader.reserve(uni, 0, np.float32, magnitude) if uni else None
    known, names = _known_maps(plan, reader)
    mask = reader.reserve(plan.mask, 0, np.bool_, as_mask) if plan.mask else None
    with journal.stage("read"):
        reader.read(threads)
        if plan.reference.coils > 1:
            from perk_cli.inputs.coil_images import read_combined

            read_combined(plan, images, scratch, threads, journal)
        _join(plan, images, parts)
        if uni and uni_values is not None:
            _from_uni(plan, images, uni_values, uni.label)
    origins = [
        _origin(match, gain, shot, protocol.scans[shot[0]].interleaved)
        for match, gain, shot in zip(plan.matches, plan.gains, protocol.shots, strict=True)
    ]
    kappa, sigma = plan.known.get("kappa"), known.pop(SIGMA, None)
    assert not isinstance(sigma, float)
    sidecar = read_sidecar(kappa.path) if isinstance(kappa, Source) and not plan.inputs.ignore_sidecars else Sidecar()
    image_set = ImageSet(protocol, plan.grid, list(images), origins, known, mask, names, sigma, sidecar)
    if not plan.inputs.registers:
        return image_set
    from perk_cli.inputs.realignment import realigned  # SciPy is slow to import

    sources = [match.volume.source for match in plan.matches]
    grids = [image_set.grid if source in plan.turns else source.grid for source in sources]
    with journal.stage("register"):
        return realigned(image_set, grids, plan.frame, bool(plan.inputs.register_to), threads, journal)
