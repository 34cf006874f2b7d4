"""HDF5 and MATLAB files, which hold named arrays."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from perk_cli.files.grid import Grid
from perk_cli.files.source import REMEDY, Slab, Source
from perk_cli.files.stores import Voxels
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, reading
from perk_cli.runtime.parallel import spans

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".mat")
_SLAB_VALUES = 2**21
"""A slab is 8 MiB of float32, or one plane if that is more. Larger slabs take more memory, and smaller ones read a
compressed chunk more often."""
_MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}


class ArraySource(Source):
    """One array of a container, with its axes as MATLAB or NumPy would show them."""

    def __init__(self, path: Path, dataset: str, shape: tuple[int, ...], is_complex: bool, kind: str) -> None:
        super().__init__(path, dataset, shape, is_complex)
        self._kind = kind
        self.format = "h5" if kind == "hdf5" else "mat"

    @property
    def working_bytes(self) -> int:
        return 16 * math.prod(self.shape) * self.coils if self._kind == "old" else 0

    @contextmanager
    def _array(self) -> Iterator[Any]:
        if self._kind == "old":
            from scipy.io import loadmat

            yield loadmat(self.path, variable_names=[self.dataset[1:]])[self.dataset[1:]]
        else:
            import h5py

            with h5py.File(self.path, "r", locking=False) as file:
                item = file[self.dataset]
                yield item["value"] if isinstance(item, h5py.Group) else item  # Octave's variables are groups

    def slabs(self) -> Iterator[Slab]:
        x, y, z = self.grid.shape3
        spatial = [axis for axis in range(len(self.shape)) if axis != self.image_axis]
        step = max(1, _SLAB_VALUES // (x * y * self.count * self.coils))
        with reading(self.label, "array", REMEDY), self._array() as array:
            for span in spans(z, step):
                index = [span if [axis] == spatial[2:3] else slice(None) for axis in range(len(self.shape))]
                if self.coil_axis is not None:
                    index.insert(self.coil_axis, slice(None))
                values = array[tuple(index[::-1])].T if self._kind == "v7.3" else array[tuple(index)]
                if values.dtype.names:
                    values = values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
                for coil, own in enumerate(
                    [values] if self.coil_axis is None else np.moveaxis(values, self.coil_axis, 0)
                ):
                    volumes = [own] if self.image_axis is None else np.moveaxis(own, self.image_axis, 0)
                    for number, volume in enumerate(volumes):
                        yield number * self.coils + coil, span, volume.reshape(x, y, -1)


def _is_octave_text(variable: Any) -> bool:
    return "type" in variable and b"string" in np.asarray(variable["type"]).tobytes()


def _hdf5_arrays(path: Path, named: str | None) -> list[Source]:
    import h5py

    with path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
    found: list[Source] = []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or not item.size or name.startswith("#"):
            return
        paired = tuple(field.lower() for field in item.dtype.names or ()) in (
            ("real", "imag"),
            ("re", "im"),
            ("r", "i"),
        )
        is_octave = name.endswith("/value") and "OCTAVE_NEW_FORMAT" in item.parent.attrs
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char") or (is_octave and _is_octave_text(item.parent))
        if (item.dtype.kind in "biufc" or paired) and not is_text:
            reverse = matlab or is_octave or "MATLAB_class" in item.attrs
            shape = item.shape[::-1] if reverse else item.shape
            source = ArraySource(
                path, f"/{name}", shape, paired or item.dtype.kind == "c", "v7.3" if reverse else "hdf5"
            )
            if is_octave and named == source.dataset.removesuffix("/value"):
                source.dataset = named
            affine = np.asarray(item.attrs.get("affine", 0))
            if affine.shape == (4, 4) and np.isfinite(affine).all() and np.linalg.cond(affine) < 1e12:
                source.affine = affine.astype(np.float64)
            found.append(source)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
        if named and named not in {source.dataset for source in found}:
            visit(named[1:], file.get(named))  # a walk passes over soft, external and second hard links
    return found


def list_arrays(path: Path, named: str | None = None) -> list[Source]:
    """The numeric arrays in a file, with the one that is `named` even if that name is a link."""
    import h5py

    with reading(path, "HDF5 or MATLAB file", REMEDY):
        with path.open("rb") as stream:
            start = stream.read(20)
        if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b")):
            raise PerkError(f"{path}: this is in one of Octave's own formats. Save it again, with save -v7 or -hdf5.")
        if path.suffix.lower() != ".mat" or h5py.is_hdf5(path):
            return _hdf5_arrays(path, named)
        from scipy.io import whosmat

        # The directory of an old MATLAB file does not say what is complex, so any array may be.
        listed = [(name, shape) for name, shape, kind in whosmat(path) if kind in _MATLAB_NUMBERS and min(shape)]
        return [ArraySource(path, f"/{name}", shape, True, "old") for name, shape in listed]


class _Forgiving(io.FileIO):
    """Keeps a write error until it is closed, since HDF5 cannot close a file cleanly after one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self._error:
                left = left[super().write(left) :]
        except OSError as error:
            self._error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        return 0 if self._error else super().truncate(size)

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self._error:
            raise self._error


def write_hdf5(path: Path, grid: Grid, name: str, values: Voxels, unit: str) -> None:
    """Write one volume as the dataset `name`, with its unit and affine as attributes."""
    import h5py

    x, y, z = grid.shape3
    planes = min(z, max(1, _SLAB_VALUES // (x * y)))
    chunks = (min(x, 64), min(y, 64), planes) if len(grid.shape) == 3 else None
    with _Forgiving(path, "w+") as stream, h5py.File(stream, "w") as file:
        dataset = file.create_dataset(name, grid.shape, values[0:1].dtype, chunks=chunks)
        dataset.attrs["units"] = unit
        if grid.affine is not None:
            dataset.attrs["affine"] = grid.affine
        for span in spans(z, planes):
            slab = values[x * y * span.start : x * y * span.stop]
            if chunks:
                dataset[:, :, span] = slab.reshape((x, y, -1), order="F")
            else:
                dataset[...] = slab.reshape(grid.shape, order="F")


def write_matlab(path: Path, grid: Grid, name: str, values: Voxels) -> None:
    """Write one volume as the variable `name` of a version 5 MATLAB file."""
    from scipy.io import savemat

    if grid.size >= 2**29:
        raise PerkError(f"{name}: too large for a MATLAB file. Write HDF5 or NIfTI instead.")
    volume: Array = values[0 : grid.size].reshape(grid.shape, order="F")
    with path.open("wb") as stream:
        savemat(stream, {name: volume})
