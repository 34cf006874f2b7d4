"""The voxels of all the images of one fit, on one grid and in the protocol's order."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from perk_cli.files.stores import Voxels
from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array

Selection = slice | Array


def _pick(voxels: Voxels, where: Selection) -> Array:
    return voxels[where] if isinstance(where, slice) else voxels.take(where)


@dataclass(frozen=True)
class ImageSet:
    """What was loaded, as the files hold it. `labels` name the images, and `names` the known maps and the mask.

    `unidentified` are the images that only their order placed. `steps` is each image's value of one count.
    """

    protocol: SignalModel
    size: int
    images: list[Voxels]
    known: dict[str, Voxels | float]
    mask: Voxels | None
    labels: list[str]
    names: dict[str, str]
    steps: list[float]
    unidentified: list[int]

    def images_at(self, where: Selection) -> Array:
        """A new array (images, voxels) of float32, or of complex64 if any image is signed."""
        count = where.stop - where.start if isinstance(where, slice) else len(where)
        out = np.empty((len(self.images), count), np.complex64 if self.protocol.signed.any() else np.float32)
        with np.errstate(over="ignore"):
            for row, image in zip(out, self.images, strict=True):
                row[:] = _pick(image, where)
        return out

    def known_at(self, where: Selection, kappa_scale: float) -> dict[str, Array]:
        """Each known parameter as (voxels,), or as (1,) where it is one number. κ is divided by `kappa_scale`."""
        known = {}
        for name, source in self.known.items():
            values = [source] if isinstance(source, float) else _pick(source, where)
            known[name] = np.asarray(values, np.float32)
        if kappa_scale != 1:
            known["kappa"] = known["kappa"] / np.float32(kappa_scale)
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


def out_of_range(protocol: SignalModel, known: Mapping[str, Array]) -> Array | None:
    """Voxels where a known map is NaN or beyond the protocol's prior; None if there is none."""
    outside = None
    for name, values in known.items():
        low, high = protocol.known[name].support
        low, high = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
        if not (values.min(initial=high) >= low and values.max(initial=low) <= high):
            here = ~((values >= low) & (values <= high))
            outside = here if outside is None else outside | here
    return outside
