"""Arrays in memory as a scan, so that they meet the same checks as files."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from perk_cli.errors import PerkError, listing
from perk_cli.estimators.settings import Config
from perk_cli.files.images import as_mask, magnitude
from perk_cli.files.stores import Storage, Voxels
from perk_cli.journal import Journal
from perk_cli.physics.protocol import Protocol, standard_name
from perk_cli.physics.tissue import Array
from perk_cli.workflows.inputs.plan import needed_known
from perk_cli.workflows.inputs.scan import Scan
from perk_cli.workflows.inputs.survey import survey
from perk_cli.workflows.options import Inputs
from perk_cli.workflows.scenes import Scene, build_truth
from perk_cli.workflows.simulation import noisy_images
from perk_cli.workflows.training import Seen, look_at, needs_images

Order = Literal["C", "F"]


def scan_of_arrays(
    protocol: Protocol,
    images: Sequence[ArrayLike] | Array,
    known: Mapping[str, ArrayLike],
    mask: ArrayLike | None,
    journal: Journal,
) -> tuple[Scan, tuple[int, ...], Order]:
    """The scan, and the shape and order that make its flat maps like an image again. Nothing is copied."""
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
    maps: dict[str, Voxels | float] = {
        name: flat(name, given[name]) if (number := numbers[name]) is None else number
        for name in needed_known(protocol, numbers, journal)
    }
    scan = Scan(
        protocol,
        first.size,
        [row if image.signed else magnitude(row) for row, image in zip(rows, protocol.images, strict=True)],
        maps,
        None if mask is None else as_mask(flat("mask", mask)),
        labels=names,
        names={name: name for name in (*maps, "mask")},
        steps=[1.0] * len(names),
        unidentified=list(range(len(names))),
    )
    return scan, first.shape, order


def images_or_phantom(config: Config, inputs: Inputs, threads: int, journal: Journal) -> Seen | None:
    """What training takes its scale from when it is only being studied: the images, or else a simulated brain."""
    if inputs.images or not needs_images(config):
        return look_at(config, inputs, threads, journal)
    journal.note("no --images: taking the data scale, σ and κ from the simulated brain")
    values = build_truth(config, Scene(shape=(181, 217, 1))).values
    images = noisy_images(config, values, inputs.sigma, 0, threads)
    scan = scan_of_arrays(config, images, {name: values[name] for name in config.known}, None, journal)[0]
    return scan, survey(scan, inputs, Storage(), threads, Journal(chatty=False))
