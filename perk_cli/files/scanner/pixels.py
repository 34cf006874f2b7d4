"""The pixels of DICOM slices. pydicom reads plain ones, and dcm2niix decodes JPEG and its kin."""

import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from perk_cli.files.scanner.slices import Slice
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, reading

_REMEDY = "Export it again, without compression."
_PIXEL_FORMAT = (
    *("Rows", "Columns", "SamplesPerPixel", "PhotometricInterpretation"),
    *("BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
)


def _bare_copy(dataset: Any, frame: bytes, number: int) -> Any:
    """One compressed frame as a file with nothing else, at the height `number`. So it can only become that slice."""
    from pydicom import Dataset, FileMetaDataset
    from pydicom.encaps import encapsulate
    from pydicom.uid import MRImageStorage

    copy = Dataset()
    copy.file_meta = FileMetaDataset()
    copy.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    copy.SOPClassUID, copy.SOPInstanceUID, copy.SeriesInstanceUID = MRImageStorage, f"2.25.1{number}", "2.25.2"
    copy.Modality, copy.SeriesNumber, copy.InstanceNumber = "MR", 1, number + 1
    copy.ImagePositionPatient, copy.ImageOrientationPatient = [0, 0, number], [1, 0, 0, 0, 1, 0]
    copy.PixelSpacing, copy.SliceThickness = [1, 1], 1
    for keyword in _PIXEL_FORMAT:
        setattr(copy, keyword, dataset[keyword].value)
    copy.PixelData = encapsulate([frame])
    copy["PixelData"].VR, copy["PixelData"].is_undefined_length = "OB", True
    return copy


def _decoded(frames: list[tuple[Any, bytes]]) -> list[Array]:
    """Frames of one format, each with its file's header."""
    import dcm2niix

    with tempfile.TemporaryDirectory(prefix="perk-") as scratch:
        for number, (dataset, frame) in enumerate(frames):
            _bare_copy(dataset, frame, number).save_as(Path(scratch, f"{number:06}.dcm"), enforce_file_format=True)
        # A defaults file in the user's home would change the conversion.
        command = [dcm2niix.bin, "-b", "n", "-z", "n", "-l", "o", "-f", "decoded", "-o", scratch, scratch]
        subprocess.run(command, capture_output=True, env=os.environ | {"HOME": scratch}, check=False)
        if not Path(scratch, "decoded.nii").exists():
            raise ValueError("its compression cannot be decoded")
        image: Any = nib.load(Path(scratch, "decoded.nii"), mmap=False)
        voxels = np.asarray(image.dataobj.get_unscaled())
    # Whichever way dcm2niix stored the axes, its affine says where each pixel was.
    to_own_axes = nib.orientations.ornt_transform(
        nib.io_orientation(image.affine), nib.orientations.axcodes2ornt("LPS")
    )
    voxels = nib.apply_orientation(voxels.reshape(*voxels.shape[:2], -1), to_own_axes)
    if voxels.shape[2] != len(frames):
        raise ValueError("some of its frames cannot be decoded")
    return list(voxels.T)


def _frames(path: Path) -> Iterator[Array | tuple[Any, bytes]]:
    """Each frame's pixels or, where pydicom has no decoder of its own, the header with the compressed bytes."""
    from pydicom import dcmread
    from pydicom.encaps import generate_frames
    from pydicom.uid import ImplicitVRLittleEndian, RLELossless

    dataset = dcmread(path, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_compressed or syntax == RLELossless:
        yield from dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)
        return
    count, data = int(dataset.get("NumberOfFrames") or 1), dataset.PixelData
    del dataset.PixelData
    yield from ((dataset, frame) for frame in generate_frames(data, number_of_frames=count))


def _tile(pixels: Array, wanted: Slice) -> Array:
    rows, columns = wanted.plane.rows, wanted.plane.columns
    row, column = divmod(wanted.tile or 0, pixels.shape[1] // columns)
    return pixels[row * rows : (row + 1) * rows, column * columns : (column + 1) * columns]


def dicom_pixels(slices: list[Slice]) -> list[Array]:
    """The stored values of each slice, as (rows, columns). Each file is read once."""
    wanted = dict.fromkeys((each.path, each.index) for each in slices)
    found: dict[tuple[Path, int], Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for path in dict.fromkeys(path for path, _ in wanted):
            with reading(path, "DICOM image", _REMEDY):
                found |= {(path, index): frame for index, frame in enumerate(_frames(path)) if (path, index) in wanted}
        for path, _ in wanted.keys() - found.keys():
            raise PerkError(f"{path}: it is cut short. {_REMEDY}")
        compressed = [key for key, frame in found.items() if isinstance(frame, tuple)]
        if compressed:
            with reading(compressed[0][0], "DICOM image", _REMEDY):
                found |= dict(zip(compressed, _decoded([found[key] for key in compressed]), strict=True))
    return [_tile(found[each.path, each.index], each) for each in slices]
