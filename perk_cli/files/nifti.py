"""NIfTI, streamed: nibabel reads the header, and ISA-L does the gzip."""

import gzip
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from perk_cli.files.grid import Grid, unit_mm
from perk_cli.files.source import REMEDY, Slab, Source
from perk_cli.files.stores import CHUNK_VOXELS, Voxels
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, reading
from perk_cli.runtime.parallel import ordered_map, spans

try:
    from isal import igzip, isal_zlib

    _gzip: Any = igzip
    _zlib: Any = isal_zlib
except ImportError:
    _gzip, _zlib = gzip, zlib

SUFFIXES = (".nii.gz", ".nii", ".hdr.gz", ".img.gz", ".hdr", ".img")
_BEST_GZIP_RATIO = 1100
"""Deflate cannot compress by more than 1032 to 1, so a header that claims more data than this belongs to a broken
file."""
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def _open(path: Path) -> Any:
    return _gzip.open(path, "rb") if _is_gzip(path) else path.open("rb")


def _pair(path: Path) -> tuple[Path, Path]:
    """The header's file and the data's."""
    before, found, after = path.name.rpartition(".")
    if after.lower() == "gz":
        before, found, middle = before.rpartition(".")
        after = f"{middle}.{after}"
    if after[:3].lower() not in ("hdr", "img"):
        return path, path
    header, data = (
        path.with_name(before + found + (e.upper() if after[0].isupper() else e) + after[3:]) for e in ("hdr", "img")
    )
    return header, data


def _header(block: bytes, paired: bool) -> Any:
    if not block:
        raise ValueError("the file is empty")
    kinds: list[Any] = [nib.Nifti2Header, nib.Nifti1Header, *([nib.Spm2AnalyzeHeader] if paired else [])]
    for kind in kinds:
        if kind.may_contain_header(block):
            return kind(block[: kind.sizeof_hdr], check=False)
    raise ValueError("it has no NIfTI header")


def _position(header: Any) -> Array | None:
    if not isinstance(header, nib.Nifti1Header) or max(header["sform_code"], header["qform_code"]) <= 0:
        return None
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1
    affine: Array = header.get_sform() if header["sform_code"] > 0 else header.get_qform()
    if header["dim"][0] < 3 and not affine[:3, 2].any():
        affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e8:
        raise ValueError("its affine is singular or not finite")
    affine[:3] *= unit_mm(header)
    return affine


def _as_nifti(analyze: Any, affine: Array | None) -> Any:
    """A NIfTI header with an Analyze image's voxel size, and its position if it has one."""
    header = nib.Nifti1Header()
    header["pixdim"][1:4] = np.abs(analyze["pixdim"][1:4])
    header.set_xyzt_units("mm")
    if affine is not None:
        header.set_qform(affine, 2)
        header.set_sform(affine, 2)
    return header


class NiftiSource(Source):
    """A NIfTI-1, NIfTI-2 or Analyze image, in one file or a pair."""

    format = "nii.gz"
    axis_is_known = True

    def __init__(self, path: Path, coil_axis: int | None = None) -> None:
        header_path, self._data_path = _pair(path)
        paired = header_path != self._data_path
        with reading(path, "NIfTI image", REMEDY), np.errstate(all="ignore"):
            with _open(header_path) as stream:
                header = _header(stream.read(544), paired)
            if not 1 <= header["dim"][0] <= 7:
                raise ValueError("its header has an impossible number of axes")
            shape, self._dtype = header.get_data_shape(), header.get_data_dtype()
            if self._dtype.kind not in "iufc":
                raise ValueError("its voxels are colours or bits, not numbers")
            super().__init__(header_path, "", tuple(map(int, shape)), self._dtype.kind == "c")
            slope, intercept = header.get_slope_inter()
            self.slope, self._intercept = slope or 1.0, intercept or 0.0
            self._offset = max(header.get_data_offset(), 0 if paired else header.sizeof_hdr + 4)
            needed, size = (
                self._offset + math.prod(self.shape) * self._dtype.itemsize,
                self._data_path.stat().st_size,
            )
            if needed > size * (_BEST_GZIP_RATIO if _is_gzip(self._data_path) else 1):
                raise ValueError(f"it is truncated: shape {self.shape} needs {needed:,} bytes, and it has {size:,}")
            self.affine = _position(header)
            self.header, self.files = header, [header_path, self._data_path]
            self.is_integer = self._dtype.kind in "iu"
            if not isinstance(header, nib.Nifti1Header):
                # Analyze has no orientation. SPM keeps one in a MATLAB file of the same name.
                position = header_path.with_name(header_path.name.removesuffix(".gz")).with_suffix(".mat")
                if position.is_file():
                    self.affine = nib.Spm2AnalyzeImage.from_filename(header_path).affine
                    self.files.append(position)
                self.header, self.is_analyze = _as_nifti(header, self.affine), True
        if coil_axis is not None:
            self.set_coil_axis(coil_axis)
        beyond = [axis for axis in range(3, len(self.shape)) if self.shape[axis] > 1]
        if len(beyond) > 1:
            raise PerkError(f"{path}: shape {self.shape} has two axes of images. Split it into 3-D or 4-D files.")
        self.image_axis = beyond[0] if beyond else None

    def _stored_order(self) -> list[int]:
        numbers = np.arange(self.count * self.coils).reshape(self.count, self.coils)
        coils_first = (self.coil_axis or 0) <= (self.image_axis or 0)
        return numbers.ravel("C" if coils_first else "F").tolist()

    def slabs(self) -> Iterator[Slab]:
        x, y, z = self.grid.shape3
        planes = min(z, max(1, CHUNK_VOXELS // (x * y)))
        buffer = np.empty(x * y * planes * self._dtype.itemsize, np.uint8)
        with reading(self._data_path, "NIfTI image", REMEDY), _open(self._data_path) as stream:
            for skipped in spans(self._offset, 2**20):
                if not stream.read(skipped.stop - skipped.start):
                    break
            for volume in self._stored_order():
                for span in spans(z, planes):
                    raw = buffer[: x * y * (span.stop - span.start) * self._dtype.itemsize]
                    if stream.readinto(raw.data) < raw.size:
                        raise ValueError("it is truncated")
                    values = raw.view(self._dtype).reshape((x, y, -1), order="F")
                    if (self.slope, self._intercept) != (1.0, 0.0):
                        values = values * np.float64(self.slope) + self._intercept
                    yield volume, span, values
            while stream.read(2**20):  # gzip's checksum is checked at the very end
                pass


def _header_for(grid: Grid, dtype: np.dtype[Any], volumes: int) -> bytes:
    shape = (*grid.shape3, volumes) if volumes > 1 else grid.shape
    wide = isinstance(grid.header, nib.Nifti2Header) or max(shape) > 32767
    header: Any = nib.Nifti2Header() if wide else nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_slope_inter(1.0, 0.0)
    header.set_data_offset(header.sizeof_hdr + 4)
    if grid.header is not None:
        for field in _GEOMETRY:
            header[field] = grid.header[field]
        header["pixdim"][:4] = grid.header["pixdim"][:4]
        header["xyzt_units"] = grid.header["xyzt_units"] & 7 | 8
    elif grid.affine is not None:
        header.set_sform(grid.affine, 1)
        header.set_qform(grid.affine, 1)
        header.set_xyzt_units("mm", "sec")
    return bytes(header.binaryblock) + bytes(4)


def write_nifti(
    path: Path, grid: Grid, volumes: list[Voxels], compress: bool, threads: int, scale: float = 1.0
) -> None:
    """Chunks are deflated side by side and joined into one ordinary gzip stream."""
    header = _header_for(grid, volumes[0][0:1].dtype, len(volumes))
    chunks = [None, *((volume, span) for volume in volumes for span in spans(grid.size, CHUNK_VOXELS))]

    def encode(chunk: tuple[Voxels, slice] | None) -> tuple[Array, bytes]:
        values = np.frombuffer(header, np.uint8) if chunk is None else chunk[0][chunk[1]]
        raw = np.ascontiguousarray(values if chunk is None or scale == 1 else values * np.float32(scale)).view(np.uint8)
        if not compress:
            return raw, raw.tobytes()
        deflater = _zlib.compressobj(1, _zlib.DEFLATED, -15)
        return raw, deflater.compress(raw.data) + deflater.flush(_zlib.Z_FULL_FLUSH)

    checksum = length = 0
    with path.open("wb") as stream:
        if compress:
            stream.write(b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff")  # gzip, with no name or date
        for raw, encoded in ordered_map(encode, chunks, min(threads, 8)):
            stream.write(encoded)
            checksum, length = _zlib.crc32(raw.data, checksum), length + raw.size
        if compress:
            stream.write(b"\x03\x00" + struct.pack("<II", checksum, length % 2**32))  # an empty last block
