"""A volume as one flat run of voxels, first axis fastest: in memory, or in a scratch file."""

import os
import tempfile
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from perk_cli.physics.tissue import Array

CHUNK_VOXELS = 2**19


class Voxels(Protocol):
    """What can be read by position. A one-dimensional array is one."""

    def __getitem__(self, span: slice, /) -> Array: ...

    def take(self, indices: Array, /) -> Array:
        """The voxels at rising indices."""


class DiskArray:
    """Part of an open file. Plain reads and writes, unlike a memory map, add nothing to the process's size."""

    def __init__(self, descriptor: int, offset: int, size: int, dtype: DTypeLike) -> None:
        self._descriptor, self._offset, self.size, self.dtype = descriptor, offset, size, np.dtype(dtype)

    def __getitem__(self, span: slice) -> Array:
        out = np.zeros(span.stop - span.start, self.dtype)
        os.preadv(self._descriptor, [out.data], self._offset + span.start * self.dtype.itemsize)
        return out

    def __setitem__(self, span: slice, values: Array) -> None:
        left = np.ascontiguousarray(values, self.dtype).view(np.uint8).data
        position = self._offset + span.start * self.dtype.itemsize
        while left:
            written = os.pwrite(self._descriptor, left, position)
            left, position = left[written:], position + written

    def take(self, indices: Array) -> Array:
        groups = np.split(indices, np.flatnonzero(np.diff(indices // CHUNK_VOXELS)) + 1)
        parts = [self[int(g[0]) : int(g[-1]) + 1][g - g[0]] for g in groups if g.size]
        return np.concatenate(parts) if parts else np.empty(0, self.dtype)


Store = Array | DiskArray


class Storage:
    """Hands out volumes of zeros: in memory or, given a folder, in one nameless file there."""

    def __init__(self, folder: Path | None = None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder) if folder else None  # noqa: SIM115
        self._used = 0

    def new(self, size: int, dtype: DTypeLike) -> Store:
        """A volume of `size` voxels."""
        if self._file is None:
            return np.zeros(size, dtype)
        store = DiskArray(self._file.fileno(), self._used, size, dtype)
        self._used += size * store.dtype.itemsize
        return store

    def close(self) -> None:
        """Give back the scratch file. Its volumes can no longer be read."""
        if self._file:
            self._file.close()
