"""A stack as the NIfTI file and the sidecar that it stands for. Its pixels are read only if they are asked for."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from perk_cli.files.atomic import json_text
from perk_cli.files.identity import IMAGINARY, PHASE, REAL, identify, part_of
from perk_cli.files.scanner.slices import Fields
from perk_cli.files.scanner.stacks import BY_VOLUME, Stack
from perk_cli.files.sidecars import Sidecar
from perk_cli.files.source import Slab, Source
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import listing
from perk_cli.runtime.groups import grouped
from perk_cli.runtime.privacy import Redactor

_ENDINGS = {PHASE: "_ph", REAL: "_real", IMAGINARY: "_imaginary"}
_FREE_TEXT = ("SeriesDescription", "ProtocolName", "ContrastBolusAgent", "ReceiveCoilName", "PulseSequenceDetails")


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else [value or 0 for value in values]


def _times(stack: Stack) -> Fields:
    clocks = [[each.clock_s for each in volume.slices if each] for volume in stack.volumes]
    if any(clock is None for own in clocks for clock in own):
        return {}
    times = [[clock or 0.0 for clock in own] for own in clocks]
    start = min(map(min, times))
    fields: Fields = {"AcquisitionTime": f"{start // 3600:02.0f}:{start // 60 % 60:02.0f}:{start % 60:09.6f}"}
    if len({min(own) for own in times}) > 1:
        fields["FrameTimesStart"] = [round(min(own) - start, 4) for own in times]
    if "EP" in stack.first.fields.get("ScanningSequence", "") and len(set(times[0])) > 1:
        fields["SliceTiming"] = [round(clock - min(times[0]), 4) for clock in times[0]]
    return fields


def _fields(stack: Stack) -> Fields:
    fields = stack.first.fields | _times(stack) | {"ConversionSoftware": "perk"}
    fields["ImageOrientationPatientDICOM"] = [*stack.first.plane.along_row, *stack.first.plane.down_column]
    for key in BY_VOLUME:
        value = _one_or_each([volume.settings.get(key) for volume in stack.volumes])
        if value is not None:
            fields[key] = list(value) if isinstance(value, tuple) else value
    return fields


def _with_alternating_times(stack: Stack) -> Stack:
    """AFI's two images follow two TRs, of which the standard's element has only the first."""
    times = stack.first.fields.get("AlternatingRepetitionTimes")
    if not times or len(stack.volumes) != 2:
        return stack
    ordered = sorted(stack.volumes, key=lambda volume: volume.settings.get("EchoNumber", 0))
    volumes = [replace(v, settings=v.settings | {"RepetitionTime": tr}) for v, tr in zip(ordered, times, strict=True)]
    return replace(stack, volumes=volumes)


class Scan(Source):
    """`name` suits a file, and is made as dcm2niix would. The voxels run as in dcm2niix's files too."""

    format = "nii.gz"
    axis_is_known = True

    def __init__(self, stack: Stack, name: str) -> None:
        self.stack, self.name, self.fields = stack, name, _fields(stack)
        plane = stack.first.plane
        affine = np.eye(4)
        affine[:3, 0] = np.multiply(plane.along_row, plane.column_mm)
        affine[:3, 1] = np.multiply(plane.down_column, plane.row_mm)
        affine[:3, 2], affine[:3, 3] = stack.step, stack.origin
        affine[:2] *= -1
        shape = plane.columns, plane.rows, stack.planes
        self._turn = np.array([[0, 1], [1, -1], [2, 1]])
        if self.fields.get("MRAcquisitionType") == "3D" and stack.planes > 1 and len(stack.volumes) == 1:
            self._turn = nib.io_orientation(affine)
        turned = tuple(shape[axis] for axis in np.argsort(self._turn[:, 0]))
        super().__init__(Path(f"{name}.nii"), "", (*turned, len(stack.volumes)), False)
        self.affine, self.image_axis = affine @ nib.orientations.inv_ornt_aff(self._turn, shape), 3

    def place(self, path: Path) -> None:
        """Give it the path that it will be written to."""
        self.path, self.label, self.files = path, str(path), [path]

    @property
    def digest(self) -> str:
        """The same whenever these slices are read, wherever they lie. It says nothing of the person."""
        slices = [each for volume in self.stack.volumes for each in volume.slices if each]
        marks = [(e.uids.instance if e.uids.instance != str(e.path) else e.slope, e.index, e.position) for e in slices]
        (middle,) = slices[0].read([slices[len(slices) // 2]])  # an anonymiser may give two people the same UIDs
        return hashlib.sha256(repr(marks).encode() + middle.astype("<f4").tobytes()).hexdigest()[:16]

    @property
    def faults(self) -> list[str]:
        """What is missing from it."""
        holes = sorted({n + 1 for volume in self.stack.volumes for n, each in enumerate(volume.slices) if not each})
        if not holes:
            return list(self.stack.faults)
        cause = f"slice {listing(holes)} of {self.stack.planes} is missing"
        return [*self.stack.faults, cause + (" in some of its images" if self.count > 1 else "")]

    def _voxels(self) -> tuple[Array, float, float]:
        """(x, y, z, volumes), with the slope and the intercept that are still to be applied."""
        stack, plane = self.stack, self.stack.first.plane
        places = {
            each: (z, n) for n, volume in enumerate(stack.volumes) for z, each in enumerate(volume.slices) if each
        }
        pixels = stack.first.read(list(places))
        scalings = {(each.slope, each.intercept) for each in places}
        shape = plane.columns, plane.rows, stack.planes, len(stack.volumes)
        if len(scalings) == 1 and len(places) == shape[2] * shape[3]:
            voxels = np.empty(shape, np.result_type(*{each.dtype.newbyteorder("=") for each in pixels}), "F")
            scaling = scalings.pop()
        else:
            voxels, scaling = np.full(shape, np.nan, np.float32, "F"), (1.0, 0.0)
            pixels = [values * each.slope + each.intercept for each, values in zip(places, pixels, strict=True)]
        for (z, volume), values in zip(places.values(), pixels, strict=True):
            voxels[:, :, z, volume] = values.T
        return nib.apply_orientation(voxels, self._turn), *scaling

    def slabs(self) -> Iterator[Slab]:
        voxels, slope, intercept = self._voxels()
        for number in range(self.count):
            yield number, slice(0, voxels.shape[2]), voxels[..., number] * slope + intercept

    def write(self, redact: Redactor) -> None:
        """Write the image and its sidecar, with no person's name. A word that is hidden must not change its kind."""
        voxels, slope, intercept = self._voxels()
        image = nib.Nifti1Image(voxels if self.count > 1 else voxels[..., 0], self.affine)
        image.header.set_slope_inter(slope, intercept)
        image.header.set_xyzt_units("mm", "sec")
        image.set_sform(self.affine, 1)
        image.set_qform(self.affine, 1)
        fields = self.fields | {key: redact(self.fields[key]) for key in _FREE_TEXT if key in self.fields}
        kind = identify(Sidecar(self.fields)).kind
        if identify(Sidecar(fields)).kind is not kind:
            fields["ImageKind"] = kind.name
        self.path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(image, self.path)
        self.path.with_suffix(".json").write_text(json_text(fields), "utf-8")


def scans_of(stacks: list[Stack]) -> list[Scan]:
    """A scan for each echo of each of a study's stacks, under names of their own."""
    scans, taken = [], set()
    for stack in map(_with_alternating_times, stacks):
        fields = stack.first.fields
        echoes = grouped(stack.volumes, lambda v: (v.settings.get("EchoNumber"), v.settings.get("EchoTime")))
        echoes.sort(key=lambda own: (own[0].settings.get("EchoNumber", 0), own[0].settings.get("EchoTime", 0)))
        numbers = [own[0].settings.get("EchoNumber", 0) for own in echoes]
        if len(set(numbers)) < len(numbers):  # some scanners call every echo the first
            numbers = list(range(1, len(echoes) + 1))
            echoes = [
                [replace(volume, settings=volume.settings | {"EchoNumber": number}) for volume in own]
                for number, own in zip(numbers, echoes, strict=True)
            ]
        ending = _ENDINGS.get(part_of(Path("scan"), "", Sidecar(fields)), "")
        for number, volumes in zip(numbers, echoes, strict=True):
            echo = f"_e{number:g}" if len(echoes) > 1 or number > 1 else ""
            name = base = re.sub(r"[^\w-]", "", f"series{fields.get('SeriesNumber', 0):.0f}{echo}{ending}")
            copies = 1
            while name in taken:
                copies += 1
                name = f"part{copies}_{base}"
            taken.add(name)
            scans.append(Scan(replace(stack, volumes=volumes), name))
    return scans
