"""The voxels of a scan, on one grid and in the protocol's order."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from perk_cli.files.grid import Resampled
from perk_cli.files.images import Convert, as_mask, magnitude, read_into, read_volumes
from perk_cli.files.source import Source
from perk_cli.files.stores import Storage, Store, Voxels
from perk_cli.parallel import ordered_map
from perk_cli.physics.protocol import Protocol
from perk_cli.physics.tissue import Array
from perk_cli.workflows.inputs.matching import BY_ORDER
from perk_cli.workflows.inputs.plan import Plan

Selection = slice | Array


def _pick(voxels: Voxels, where: Selection) -> Array:
    return voxels[where] if isinstance(where, slice) else voxels.take(where)


@dataclass
class Scan:
    """`labels` name the images, and `names` the known maps and the mask, in messages.

    `unidentified` are the images that only their order placed. `steps` is each image's value of one count.
    The survey fills in `kappa_scale`, the `ceilings` of clipped images, and an automatic mask.
    """

    protocol: Protocol
    size: int
    images: list[Voxels]
    known: dict[str, Voxels | float]
    mask: Voxels | None
    labels: list[str]
    names: dict[str, str]
    steps: list[float]
    unidentified: list[int]
    kappa_scale: float = 1.0
    ceilings: dict[int, float] = field(default_factory=dict)

    def images_at(self, where: Selection) -> Array:
        """A new array (images, voxels) of float32, or of complex64 if any image is signed."""
        count = where.stop - where.start if isinstance(where, slice) else len(where)
        out = np.empty((len(self.images), count), np.complex64 if self.protocol.signed.any() else np.float32)
        with np.errstate(over="ignore"):
            for row, image in zip(out, self.images, strict=True):
                row[:] = _pick(image, where)
        return out

    def known_at(self, where: Selection) -> dict[str, Array]:
        """Each known parameter as (voxels,), or as (1,) where it is one number."""
        known = {
            name: np.asarray([each] if isinstance(each, float) else _pick(each, where), np.float32)
            for name, each in self.known.items()
        }
        if self.kappa_scale != 1:
            known["kappa"] = known["kappa"] / np.float32(self.kappa_scale)
        return known

    def unusable(self, images: Array) -> Array | None:
        """Voxels that are not finite, or lack signal; None if there is none. Negative values become 0."""
        if np.iscomplexobj(images):
            return ~np.asarray(np.isfinite(images).all(axis=0) & images.any(axis=0))
        lowest, highest = images.min(initial=1), images.max(initial=1)
        if lowest > 0 and highest < np.inf:
            return None
        positive = images > 0
        bright = [image.bright for image in self.protocol.images]
        usable = positive[bright].all(axis=0) if any(bright) else positive.any(axis=0)
        if not (lowest >= 0 and highest < np.inf):
            usable &= np.isfinite(images).all(axis=0)
            np.maximum(images, 0, out=images)
        return ~np.asarray(usable)

    def out_of_range(self, known: dict[str, Array]) -> Array | None:
        """Voxels where a known map is NaN or beyond what was trained; None if there is none."""
        outside = None
        for name, values in known.items():
            low, high = self.protocol.known[name].support
            low, high = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
            if not (values.min(initial=high) >= low and values.max(initial=low) <= high):
                here = ~((values >= low) & (values <= high))
                outside = here if outside is None else outside | here
        return outside

    def clipped(self, images: Array) -> Array | None:
        if not self.ceilings:
            return None
        found = images == np.array([[self.ceilings.get(row, np.nan)] for row in range(len(images))], np.float32)
        return found if found.any() else None


def _image_values(values: Array, signed: bool, gain: float) -> Array:
    values = values if signed else magnitude(values)
    return values if gain == 1 else values / gain


def _resampled(name: str, source: Source, plan: Plan) -> Resampled:
    volume = read_volumes(source)[0]
    valid = np.isfinite(volume)
    if plan.protocol.known[name].stated[0] > 0:
        valid &= volume > 0
    return Resampled(volume, valid, source.grid, plan.grid)


def load(plan: Plan, storage: Storage, threads: int) -> Scan:
    """Read the files side by side."""
    size = plan.grid.size
    targets: dict[Source, dict[int, tuple[Store, Convert]]] = {source: {} for source in plan.turns}

    def reserve(source: Source, index: int, dtype: type, convert: Convert) -> Store:
        targets[source][index] = storage.new(size, dtype), convert
        return targets[source][index][0]

    images: list[Voxels] = []
    for match, gain in zip(plan.matches, plan.gains, strict=True):
        convert = partial(_image_values, signed=match.image.signed, gain=gain)
        images.append(
            reserve(
                match.volume.source,
                match.volume.index,
                np.complex64 if match.image.signed else np.float32,
                convert,
            )
        )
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
    return Scan(
        plan.protocol,
        size,
        images,
        known,
        mask,
        labels=[match.volume.label for match in plan.matches],
        names=names,
        steps=[match.volume.source.slope / gain for match, gain in zip(plan.matches, plan.gains, strict=True)],
        unidentified=[index for index, match in enumerate(plan.matches) if match.by == BY_ORDER],
    )
