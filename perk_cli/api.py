"""The main job on arrays. Times are in milliseconds, and images run along the first axis.

Treat a protocol and a model as opaque handles. Warnings also go to the logger "perk".
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from perk_cli.checks.values import checked_survey
from perk_cli.estimators.model import Model
from perk_cli.estimators.protocol import Protocol
from perk_cli.files.atomic import replacing
from perk_cli.files.model_file import model_bytes, read_model
from perk_cli.files.protocol_file import explain, locate, override, read_protocol
from perk_cli.files.stores import Storage
from perk_cli.load.arrays import image_set_of_arrays
from perk_cli.mapping.training import train_model
from perk_cli.mapping.voxels import map_images, start_fitter
from perk_cli.physics.signal_model import standard_name
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import FitOptions, Inputs
from perk_cli.runtime.parallel import default_threads
from perk_cli.simulation.images import noisy_images
from perk_cli.simulation.objects import check_values


@dataclass(frozen=True)
class Maps:
    """The result of `estimate`. `maps["T1"]` is short for `maps.maps["T1"]`."""

    maps: dict[str, NDArray[np.float32]]
    status: NDArray[np.uint8]
    sigma: float | None
    warnings: tuple[str, ...]
    whole_scan: dict[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> NDArray[np.float32]:
        return self.maps[name]


def _threads(threads: int | None) -> int:
    if threads is not None and threads < 1:
        raise PerkError(f"threads is {threads}. Give at least 1, or None for all.")
    return threads or default_threads()


def load_protocol(source: str | os.PathLike[str] | Mapping[str, Any]) -> Protocol:
    """From a file, from the bundled protocol of that name, or from a mapping with a protocol file's keys."""
    if not isinstance(source, Mapping):
        return read_protocol(locate(Path(source), Journal(chatty=False)))
    try:
        return Protocol.model_validate(dict(source))
    except ValidationError as error:
        raise PerkError(f"protocol: {explain(error)[1]}") from error


def train(protocol: Protocol, *, seed: int | None = None, threads: int | None = None) -> Model:
    """Train the protocol's estimator. One that is trained for given images needs `perk train --images`."""
    return train_model(override(protocol, "training", seed=seed), None, _threads(threads), Journal(chatty=False))


def save_model(model: Model, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write `model` as a model file. An existing file is replaced only with `overwrite`."""
    with replacing(Path(path), overwrite) as temporary:
        temporary.write_bytes(model_bytes(model))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file that this release or an earlier one wrote."""
    return read_model(Path(path))[0]


def simulate(protocol: Protocol, tissue: Mapping[str, ArrayLike], *, sigma: float = 0.0, seed: int = 0) -> NDArray[Any]:
    """Images of `tissue`, whose values broadcast together. M0 and κ default to 1.

    >>> simulate(load_protocol("spgr_dess.yaml"), {"M0": 0.77, "T1": 832, "T2": 79.6}).round(4)
    array([0.0503, 0.0568, 0.0868, 0.056 ], dtype=float32)
    """
    defaults = {name: protocol.parameters[name].default for name in protocol.priors}
    given = {"M0": 1.0} | defaults | {standard_name(name, protocol.parameters): v for name, v in tissue.items()}
    if len(given) != 1 + len(defaults) or any(value is None for value in given.values()):
        raise PerkError(f"tissue has {listing(tissue)}, but this protocol takes M0, {listing(defaults)}.")
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value, np.float64) for value in given.values()))
    except ValueError as error:
        raise PerkError(f"tissue: give numbers whose shapes broadcast together ({error}).") from error
    values = {name: array.ravel() for name, array in zip(given, arrays, strict=True)}
    check_values(protocol, values, {})
    return noisy_images(protocol, values, sigma, seed, default_threads()).reshape(-1, *arrays[0].shape)


def estimate(
    model: Model,
    images: Sequence[ArrayLike] | NDArray[Any],
    *,
    kappa: ArrayLike | None = None,
    known: Mapping[str, ArrayLike] | None = None,
    mask: ArrayLike | None = None,
    sigma: float | None = None,
    uncertainty: bool = False,
    rician: bool = False,
    coils: float | None = None,
    threads: int | None = None,
) -> Maps:
    """Maps from one array for each image, in the protocol's order, with the checks of `perk estimate`.

    >>> protocol = load_protocol("spgr_dess.yaml")
    >>> images = simulate(protocol, {"T1": [832, 1331], "T2": [79.6, 110]})
    >>> estimate(train(protocol), images, kappa=1)["T1"].round()
    array([ 832., 1331.], dtype=float32)
    """
    if sigma is not None and not 0 < sigma < math.inf:
        raise PerkError(f"sigma is {sigma}. Give a positive number, or None to estimate it.")
    if coils is not None and not 1 <= coils <= 256:
        raise PerkError(f"coils is {coils}. Give 1 to 256, or None.")
    journal, storage = Journal(chatty=False, flags=frozenset({"--rician"})), Storage()
    options = FitOptions(_threads(threads), uncertainty, rician, coils=coils)
    fitter = start_fitter(model, options)
    given = {**(known or {}), **({} if kappa is None else {"kappa": kappa})}
    image_set, shape, order = image_set_of_arrays(model.protocol, images, given, mask, journal)
    found = checked_survey(image_set, Inputs(sigma=sigma), storage, options.threads, journal)
    mapped = map_images(image_set, found, fitter, options, storage, journal)
    maps = {name: store[0 : image_set.size].reshape(shape, order=order) for name, store in mapped.maps.items()}
    status = maps.pop("status")
    return Maps(maps, status, mapped.sigma, tuple(journal.warnings), mapped.whole_scan)
