"""An image file that has been opened but not yet read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from perk_cli.files.grid import Grid
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError

MAX_VOXELS = 2**32
"""A cube of 1625 voxels a side, or 17 GB of float32 for each image. A larger shape is taken for a damaged header."""
_MOST_COILS = 128
"""The size of the largest usual receive arrays. A longer axis is likelier to be space, named by mistake."""
REMEDY = "Copy or convert it again."

Slab = tuple[int, slice, Array]
"""A volume's number, a range along the third axis, and those planes as a 3-D array."""


def trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Without trailing axes of length 1."""
    return trimmed(shape[:-1]) if len(shape) > 1 and shape[-1] == 1 else shape


class Source(ABC):
    """`shape` is the stored one. `image_axis` runs over the images, where the file holds several."""

    format: str
    """The output format that goes with this input."""
    axis_is_known = False
    """Whether the format itself says which axis runs over the images."""
    slope = 1.0
    is_integer = False
    is_analyze = False
    coils = 1
    coil_axis: int | None = None
    affine: Array | None = None
    header: object = None

    def __init__(self, path: Path, dataset: str, shape: tuple[int, ...], is_complex: bool) -> None:
        self.path, self.dataset, self.shape, self.is_complex = path, dataset, shape, is_complex
        self.label = f"{path}:{dataset}" if dataset else str(path)
        self.image_axis: int | None = None
        self.files = [path]
        if not shape or min(shape) < 1:
            raise PerkError(f"{self.label}: it holds no voxels (shape {shape}). {REMEDY}")

    def set_coil_axis(self, axis: int) -> None:
        """Take an axis out of `shape`. `slabs` then numbers its volumes as image × `coils` + coil."""
        own = axis + len(self.shape) if axis < 0 else axis
        if not self.is_complex:
            raise PerkError(
                f"{self.label}: coils are combined from complex values, and it has none. Leave out --coil-axis."
            )
        if not (3 if self.axis_is_known else 0) <= own < len(self.shape) or not 2 <= self.shape[own] <= _MOST_COILS:
            raise PerkError(
                f"{self.label}: in shape {self.shape}, axis {axis} cannot run over 2 to {_MOST_COILS} coils. "
                "Correct --coil-axis: axes count from 0, and in NIfTI the first three are space."
            )
        self.coil_axis, self.coils, self.shape = own, self.shape[own], self.shape[:own] + self.shape[own + 1 :]

    @property
    def identity(self) -> tuple[int, int, str]:
        """The same for every name of one array."""
        info = self.path.stat()
        return info.st_dev, info.st_ino, self.dataset

    @property
    def count(self) -> int:
        """How many volumes the file holds."""
        return 1 if self.image_axis is None else self.shape[self.image_axis]

    @property
    def grid(self) -> Grid:
        """Where the voxels of one volume lie."""
        spatial = tuple(length for axis, length in enumerate(self.shape) if axis != self.image_axis)
        if len(trimmed(spatial)) > 3:
            raise PerkError(
                f"{self.label}: shape {self.shape} has more than three axes in space. "
                "Give one volume. Or name the axis of the images with --image-axis."
            )
        if math.prod(spatial) > MAX_VOXELS:
            raise PerkError(f"{self.label}: shape {self.shape} is above the limit of {MAX_VOXELS:,} voxels. {REMEDY}")
        return Grid(spatial[:3] or (1,), self.affine, self.header)

    @property
    def working_bytes(self) -> int:
        """The memory that reading takes beyond a few slabs."""
        return 0

    @abstractmethod
    def slabs(self) -> Iterator[Slab]:
        """Every voxel once, with the file's scaling applied. A slab is valid until the next is asked for."""
