"""A small grey picture of one slice, as plain data for a run's record."""

import base64
import zlib
from typing import Any

import nibabel as nib
import numpy as np

from perk_cli.files.grid import Grid
from perk_cli.physics.tissue import Array

_MOST_SIDE = 160
"""A picture is at most 26 kB before compression, and a side of 256 or 320 is halved. More swells the run's record, and
less hides small motions."""


def thumbnail(volume: Array, grid: Grid) -> dict[str, Any]:
    """The middle axial slice or, of a slab, the middle one of its own."""
    turn = nib.io_orientation(np.eye(4) if grid.affine is None else grid.affine)
    volume, voxel_mm = nib.apply_orientation(volume, turn), grid.voxel_mm[np.argsort(turn[:, 0])]
    cut = 2 if min(volume.shape[:2]) > 0.4 * volume.shape[2] else int(np.argmin(volume.shape))
    plane = volume.take(volume.shape[cut] // 2, cut)
    extent = (np.array(plane.shape) * np.delete(voxel_mm, cut)).tolist()
    step = -(-max(plane.shape) // _MOST_SIDE)
    plane = plane[::step, ::step]
    grey = np.clip(255 * (plane / (np.quantile(plane, 0.995) or 1)), 0, 255).astype(np.uint8)
    return {"shape": grey.shape, "mm": extent, "pixels": base64.b64encode(zlib.compress(grey.tobytes())).decode()}


def pixels_of(picture: dict[str, Any]) -> Array:
    """The reverse of `thumbnail`."""
    return np.frombuffer(zlib.decompress(base64.b64decode(picture["pixels"])), np.uint8).reshape(picture["shape"])
