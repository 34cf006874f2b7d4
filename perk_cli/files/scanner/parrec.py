"""The slices of Philips' PAR/REC files, by nibabel."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from perk_cli.files.scanner.settings import rounded, seconds
from perk_cli.files.scanner.slices import Fields, Plane, Skipped, Slice, Uids, Visit
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import reading

_SIGNALS = {0: "M", 1: "R", 2: "I", 4: "CR", 34: "W", 35: "IP", 36: "OP", 37: "F"}
"""The codes of image_type_mr that are the signal itself. 3 is its phase, and the rest are maps."""
_PHASE = 3
"""The code of a phase image."""
_SEQUENCES = {0: "IR", 1: "SE", 2: "GR"}
"""The codes of the scanning sequence that give images. The others are derived."""
_B1 = 8
"""The code of the scanning sequence of a B1 map."""


def is_par(path: Path) -> bool:
    """Whether the name is that of a PAR header."""
    return path.suffix.lower() == ".par"


def _rec(path: Path) -> Path:
    return next(
        (each for end in (".REC", ".rec") if (each := path.with_suffix(end)).exists()), path.with_suffix(".REC")
    )


def _header(path: Path) -> Any:
    from nibabel.parrec import PARRECHeader

    with path.open(encoding="latin-1") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a scan that was cut short, which the slices show anyway
        return PARRECHeader.from_fileobj(stream, permit_truncated=True)


def _pixels(slices: list[Slice]) -> list[Array]:
    found, kinds = [], dict[Path, Any]()
    for each in slices:
        with reading(each.path, "PAR/REC image", "Export it again."):
            if each.path not in kinds:
                kinds[each.path] = _header(each.path).get_data_dtype()
            size, kind = each.plane.rows * each.plane.columns, kinds[each.path]
            values = np.fromfile(_rec(each.path), kind, size, offset=each.index * size * kind.itemsize)
            found.append(values.reshape(each.plane.rows, each.plane.columns))
    return found


def _image_type(image: Any) -> list[str]:
    kind, sequence = int(image["image_type_mr"]), int(image["scanning sequence"])
    if sequence == _B1:
        return ["ORIGINAL", "PRIMARY", "P" if kind == _PHASE else "M", "B1"]
    if kind != _PHASE and (sequence not in _SEQUENCES or kind not in _SIGNALS):
        return ["DERIVED", "PRIMARY", "PARAMETER MAP", f"TYPE {kind}"]
    return ["ORIGINAL", "PRIMARY", _SIGNALS.get(kind, "P")]


def _fields(general: dict[str, Any], image: Any) -> Fields:
    kind, technique = _image_type(image), general["tech"]
    times = [float(each) for each in np.atleast_1d(general["repetition_time"])]
    fields: Fields = {
        "Manufacturer": "Philips",
        "SeriesNumber": 100 * int(general["acq_nr"]) + int(general["recon_nr"]),
        "SeriesDescription": general["protocol_name"],
        "SequenceName": technique,
        "ScanningSequence": _SEQUENCES.get(int(image["scanning sequence"])),
        "SequenceVariant": "MP" if "TFE" in technique else None,  # as in its DICOM; PAR has no line for the prepulse
        "ArterialSpinLabelingType": "unknown" if general.get("nr_label_types") else None,
        "MRAcquisitionType": "3D" if general["scan_mode"] == "3D" else "2D",
        "ImageType": kind,
        "RepetitionTime": seconds(times[0]),
        "EchoTime": seconds(float(image["echo_time"])),
        "EchoNumber": int(image["echo number"]),
        "NumberOfEchoes": int(general["max_echoes"]),
        "FlipAngle": rounded(float(image["image_flip_angle"])),
        "EchoTrainLength": int(image["TURBO factor"]),
        "DiffusionBValue": float(image["diffusion_b_factor"]),
        "FatSuppression": int(general["spir"]) > 0 or None,
        "UsePhilipsFloatNotDisplayScaling": (len(kind) == 3 and kind[2] != "P") or None,
    }
    if len(set(times)) == 2 and "FFE" in technique:
        fields["AlternatingRepetitionTimes"] = [seconds(each) for each in times]
    return {key: value for key, value in fields.items() if value} | {"MTState": bool(general["mtc"])}


def _slices(path: Path, header: Any) -> list[Slice]:
    general, images = header.general_info, header.image_defs
    affine = np.diag([-1.0, -1, 1, 1]) @ header.get_affine(origin="scanner")
    sizes = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    along_row, down_column = (tuple((affine[:3, axis] / sizes[axis]).tolist()) for axis in (0, 1))
    columns, rows = images[0]["recon resolution"].tolist()
    thickness = float(images[0]["slice thickness"])
    plane = Plane(columns, rows, along_row, down_column, sizes[0], sizes[1], thickness, sizes[2])
    if _rec(path).stat().st_size < len(images) * rows * columns * header.get_data_dtype().itemsize:
        raise EOFError
    date = general["exam_date"].split("/")[0].strip().replace(".", "")
    visit = Visit(name=general["patient_name"], date=date)
    # PAR has no UID, so its scans are joined only within one folder.
    uids = Uids(f"{path.absolute().parent} {general['exam_name']}", str(path), str(path))
    found = []
    for index, image in enumerate(images):
        fields = _fields(general, image)
        slope, intercept, scale = (float(image[key]) for key in ("rescale slope", "rescale intercept", "scale slope"))
        if fields.get("UsePhilipsFloatNotDisplayScaling"):
            slope, intercept = 1 / scale, intercept / (slope * scale)
        posterior, superior, left = image["image offcentre"]
        x, y, z = ([left, posterior, superior] - affine[:3, :2] @ [(columns - 1) / 2, (rows - 1) / 2]).tolist()
        order = float(image["dynamic scan number"]), float(image["cardiac phase number"]), index
        inversions, trigger = (float(image["Inversion delay"]),), float(image["trigger_time"])
        found.append(
            Slice(
                *(path, index, (x, y, z), plane, fields, visit, uids, 0, order),
                *(inversions, trigger, None, slope, intercept, _pixels),
            )
        )
    return found


def read_par(path: Path) -> list[Slice] | Skipped:
    """The slices that a PAR header describes, or why there are none."""
    try:
        header = _header(path)
        if len(set(header.image_defs["slice orientation"].tolist())) > 1:
            return Skipped(path, "slices in several planes, as in a localiser", damaged=False)
        return _slices(path, header)
    except FileNotFoundError:
        return Skipped(path, "its REC file is missing", damaged=True)
    except EOFError:
        return Skipped(path, "its REC file is cut short", damaged=True)
    except Exception:  # nibabel raises nearly every built-in exception on bad text
        return Skipped(path, "it is damaged, or no PAR file of version 4", damaged=True)
