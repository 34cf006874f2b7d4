"""A volume as one flat run of voxels, first axis fastest: in memory, or in a scratch file."""

import mmap
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from perk_cli.physics.tissue import Array

CHUNK_VOXELS = 2**19
"""A pass over a volume takes 2 MiB of float32 at a time. More makes the temporary arrays large, and less spends the
time on calls."""
_HUGE_PAGE = 2**21
"""The bytes of a transparent huge page on x86-64 Linux. Memory is given back in whole ones, so that none is split."""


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


class Derived:
    """A volume that is worked out from others whenever it is read."""

    def __init__(self, function: Callable[..., Array], *sources: Voxels) -> None:
        self._function, self._sources = function, sources

    def __getitem__(self, span: slice) -> Array:
        return self._function(*(source[span] for source in self._sources))

    def take(self, indices: Array) -> Array:
        return self._function(*(source.take(indices) for source in self._sources))


class BySlice:
    """A volume with one value in each of its planes, which have `plane` voxels."""

    def __init__(self, values: Array, plane: int) -> None:
        self._values, self._plane = values, plane

    def __getitem__(self, span: slice) -> Array:
        return self.take(np.arange(span.start, span.stop))

    def take(self, indices: Array) -> Array:
        return self._values[indices // self._plane % len(self._values)]


Store = Array | DiskArray


class Storage:
    """Hands out volumes of zeros: in memory or, given a folder, in one nameless file there."""

    def __init__(self, folder: Path | None = None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder) if folder else None  # noqa: SIM115
        self._used = 0
        self._inputs: list[tuple[mmap.mmap, int]] = []

    def new(self, size: int, dtype: DTypeLike) -> Store:
        """A volume of `size` voxels."""
        if self._file is None:
            return np.zeros(size, dtype)
        store = DiskArray(self._file.fileno(), self._used, size, dtype)
        self._used += size * store.dtype.itemsize
        return store

    def new_input(self, size: int, dtype: DTypeLike) -> Store:
        """The same for a volume that is not needed once it has been fitted."""
        itemsize = np.dtype(dtype).itemsize
        if self._file or size * itemsize < 2 * _HUGE_PAGE:
            return self.new(size, dtype)
        pages = mmap.mmap(-1, size * itemsize + _HUGE_PAGE, mmap.MAP_PRIVATE)
        with suppress(AttributeError, OSError):  # Linux alone has them, and they spare many page faults
            pages.madvise(mmap.MADV_HUGEPAGE)
        self._inputs.append((pages, itemsize))
        return np.frombuffer(pages, dtype, size)

    def forget_inputs(self, voxels: int) -> None:
        """Give back the memory of each input's first `voxels`, so that the maps grow into it."""
        for pages, itemsize in self._inputs:
            pages.madvise(mmap.MADV_DONTNEED, 0, voxels * itemsize // _HUGE_PAGE * _HUGE_PAGE)

    def close(self) -> None:
        """Give back the scratch file. Its volumes can no longer be read."""
        if self._file:
            self._file.close()
