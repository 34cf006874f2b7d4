"""Arrays in memory as an image set, so that they meet the same checks as files."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from perk_cli.files.grid import Grid
from perk_cli.files.images import as_mask, magnitude
from perk_cli.files.stores import BySlice, Voxels
from perk_cli.load.image_set import ImageSet, Origin
from perk_cli.load.known import needed_known
from perk_cli.physics.signal_model import SignalModel, standard_name
from perk_cli.physics.slice_delays import delays_by_slice
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.journal import Journal

Order = Literal["C", "F"]


def image_set_of_arrays(
    protocol: SignalModel,
    images: Sequence[ArrayLike] | Array,
    known: Mapping[str, ArrayLike],
    mask: ArrayLike | None,
    journal: Journal,
) -> tuple[ImageSet, tuple[int, ...], Order]:
    """The image set, and the shape and order that make its flat maps like an image again. Nothing is copied."""
    names = [image.name for image in protocol.images]
    if len(images) != len(names):
        raise PerkError(
            f"images: {len(images)} along the first axis, but the protocol has {len(names)}: {listing(names)}."
        )
    first = np.asarray(images[0])
    order: Order = "F" if first.flags.f_contiguous and not first.flags.c_contiguous else "C"

    def flat(name: str, values: ArrayLike) -> Array:
        array = np.asarray(values)
        if array.shape != first.shape or array.dtype.kind not in "biufc" or not array.size:
            raise PerkError(
                f"{name}: {array.dtype} of shape {array.shape}. Give numbers of the first image's shape, {first.shape}."
            )
        return array.reshape(-1, order=order)

    rows = [flat(name, each) for name, each in zip(names, images, strict=True)]
    given = {standard_name(name, protocol.parameters): np.asarray(value) for name, value in known.items()}
    numbers = {name: None if value.ndim else float(value) for name, value in given.items()}
    maps: dict[str, Voxels | float] = {}
    for name in needed_known(protocol, numbers, journal):
        number = numbers[name]
        maps[name] = flat(name, given[name]) if number is None else number
    if protocol.slice_delays and "ti_delay" not in maps:
        stride = math.prod(first.shape[:2] if order == "F" else first.shape[3:])
        maps["ti_delay"] = BySlice(delays_by_slice(protocol, first.shape, "images"), stride)
    shape = first.shape if order == "F" else first.shape[::-1]
    image_set = ImageSet(
        protocol,
        Grid(shape if 0 < len(shape) <= 3 else (first.size,)),
        [row if image.signed else magnitude(row) for row, image in zip(rows, protocol.images, strict=True)],
        [
            Origin(name, "images", name, step=float(row.dtype.kind in "iu"))
            for name, row in zip(names, rows, strict=True)
        ],
        maps,
        None if mask is None else as_mask(flat("mask", mask)),
        names={name: name for name in (*maps, "mask")},
    )
    return image_set, first.shape, order
