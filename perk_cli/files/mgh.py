"""FreeSurfer's MGH format, which nibabel reads whole."""

import math
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.openers import ImageOpener

from perk_cli.files.source import REMEDY, Slab, Source
from perk_cli.runtime.errors import reading

SUFFIXES = (".mgz", ".mgh")


class MghSource(Source):
    """An .mgh or .mgz image. Its maps are written as NIfTI."""

    format = "nii.gz"
    axis_is_known = True

    def __init__(self, path: Path) -> None:
        with reading(path, "MGH image", REMEDY), ImageOpener(str(path)) as stream:
            header = nib.freesurfer.mghformat.MGHHeader.from_fileobj(stream)
            super().__init__(path, "", tuple(map(int, header.get_data_shape())), False)
            self.affine = np.asarray(header.get_affine(), np.float64)
            if not np.isfinite(self.affine).all() or np.linalg.cond(self.affine[:3, :3]) > 1e8:
                raise ValueError("its affine is singular or not finite")
        self._header = header
        self.image_axis = 3 if len(self.shape) > 3 else None

    @property
    def working_bytes(self) -> int:
        return 4 * math.prod(self.shape)

    def slabs(self) -> Iterator[Slab]:
        with reading(self.path, "MGH image", REMEDY), ImageOpener(str(self.path)) as stream:
            volumes = self._header.data_from_fileobj(stream).reshape(*self.grid.shape3, -1)
        for number in range(self.count):
            yield number, slice(0, volumes.shape[2]), volumes[..., number]
