"""Arrays in memory as an image set, so that they meet the same checks as files."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from perk_cli.files.grid import Grid
from perk_cli.files.images import as_mask, magnitude
from perk_cli.files.stores import BySlice, Voxels
from perk_cli.load.image_set import ImageSet, Origin
from perk_cli.load.known import needed_known
from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.slice_delays import delays_by_slice
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.journal import Journal

Order = Literal["C", "F"]


def _nan_where_masked(array: Array) -> Array:
    """A plain array. NaN is how every later step knows a missing value."""
    if not np.ma.is_masked(array):
        return np.asarray(array)
    return np.where(np.ma.getmaskarray(array), np.float32(np.nan), np.ma.getdata(array))


def image_set_of_arrays(
    protocol: SignalModel,
    images: Sequence[Array] | Array,
    known: Mapping[str, Array],
    mask: Array | None,
    journal: Journal,
    sigma: Array | None = None,
) -> tuple[ImageSet, tuple[int, ...], Order]:
    """The image set, and the shape and order that make its flat maps like an image again.

    It takes arrays of numbers: one for each of the protocol's images, and `known` by standard names. `sigma` is a map.
    What a masked array hides counts as missing. Plain, contiguous images are not copied.
    """
    names = [image.name for image in protocol.images]
    first = images[0]
    order: Order = "F" if first.flags.f_contiguous and not first.flags.c_contiguous else "C"

    def flat(name: str, array: Array) -> Array:
        if array.shape != first.shape:
            raise PerkError(f"{name} has shape {array.shape}. Give it the first image's shape, {first.shape}.")
        return _nan_where_masked(array).reshape(-1, order=order)

    def flat_map(name: str, array: Array) -> Array:
        with np.errstate(over="ignore"):  # what float32 cannot hold becomes infinite, and so missing
            return flat(name, array).astype(np.float32, copy=False)

    rows = [flat(f"images[{row}]", image) for row, image in enumerate(images)]
    numbers = {name: None if value.ndim else float(value) for name, value in known.items()}
    maps: dict[str, Voxels | float] = {}
    for name in needed_known(protocol, numbers, journal):
        number = numbers[name]
        maps[name] = flat_map(name, known[name]) if number is None else number
    if protocol.slice_delays and "ti_delay" not in maps:
        stride = math.prod(first.shape[:2] if order == "F" else first.shape[3:])
        maps["ti_delay"] = BySlice(delays_by_slice(protocol, first.shape, "images"), stride)
    shape = first.shape if order == "F" else first.shape[::-1]
    image_set = ImageSet(
        protocol,
        Grid(shape if 0 < len(shape) <= 3 else (first.size,)),
        [row if image.signed else magnitude(row) for row, image in zip(rows, protocol.images, strict=True)],
        [
            Origin(name, "images", name, step=float(image.dtype.kind in "iu"))
            for name, image in zip(names, images, strict=True)
        ],
        maps,
        None if mask is None else as_mask(flat("mask", mask)),
        names={name: name for name in (*maps, "mask")},
        sigma=None if sigma is None else flat_map("sigma", sigma),
    )
    return image_set, first.shape, order
