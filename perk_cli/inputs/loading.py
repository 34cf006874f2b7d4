"""Reading the files of a plan into an image set."""

from functools import partial

import numpy as np

from perk_cli.files.grid import Resampled
from perk_cli.files.images import Convert, as_mask, magnitude, read_into, read_volumes
from perk_cli.files.source import Source
from perk_cli.files.stores import Storage, Store, Voxels
from perk_cli.inputs.image_set import ImageSet
from perk_cli.inputs.matching import BY_ORDER
from perk_cli.inputs.plan import Plan
from perk_cli.physics.tissue import Array
from perk_cli.runtime.parallel import ordered_map


def _image_values(values: Array, signed: bool, gain: float) -> Array:
    values = values if signed else magnitude(values)
    return values if gain == 1 else values / gain


def _resampled(name: str, source: Source, plan: Plan) -> Resampled:
    volume = read_volumes(source)[0]
    valid = np.isfinite(volume)
    if plan.protocol.known[name].stated[0] > 0:
        valid &= volume > 0
    return Resampled(volume, valid, source.grid, plan.grid)


def load(plan: Plan, storage: Storage, threads: int) -> ImageSet:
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
    return ImageSet(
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
