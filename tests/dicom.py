"""A minimal writer of classic MR DICOM files, in explicit little-endian form."""

import struct
import zlib
from pathlib import Path

import numpy as np


def _element(tag, kind, value):
    raw = value if isinstance(value, bytes) else struct.pack("<H", value) if kind == "US" else str(value).encode()
    raw += (b"\0" if kind == "UI" else b" ") * (len(raw) % 2)
    length = struct.pack("<HI", 0, len(raw)) if kind == "OW" else struct.pack("<H", len(raw))
    return struct.pack("<HH", tag >> 16, tag & 0xFFFF) + kind.encode() + length + raw


def write_series(folder, volume, person, number, description, scanning="GR", flip=10, tr=15, te=3, echo=1, kind="M"):
    """One file for each slice, with a name that says nothing. `person` is a name, an ID and a date of birth."""
    study, paths = f"1.2.3.{zlib.crc32(str(person).encode())}", []
    for plane in range(volume.shape[2]):
        instance = f"{study}.{number}.{echo}.{plane + 1}"
        elements = [
            (0x00080008, "CS", f"ORIGINAL\\PRIMARY\\{kind}\\ND"),
            (0x00080016, "UI", "1.2.840.10008.5.1.4.1.1.4"),
            (0x00080018, "UI", instance),
            (0x00080020, "DA", "20240102"),
            (0x00080030, "TM", "100000"),
            (0x00080032, "TM", f"10{number:02}00"),
            (0x00080060, "CS", "MR"),
            (0x00080070, "LO", "SIEMENS"),
            (0x0008103E, "LO", description),
            (0x00100010, "PN", person[0]),
            (0x00100020, "LO", person[1]),
            (0x00100030, "DA", person[2]),
            (0x00180020, "CS", scanning),
            (0x00180023, "CS", "3D"),
            (0x00180050, "DS", 2),
            (0x00180080, "DS", tr),
            (0x00180081, "DS", te),
            (0x00180086, "IS", echo),
            (0x00181314, "DS", flip),
            (0x0020000D, "UI", study),
            (0x0020000E, "UI", f"{study}.{number}"),
            (0x00200011, "IS", number),
            (0x00200013, "IS", plane + 1),
            (0x00200032, "DS", f"0\\0\\{2 * plane}"),
            (0x00200037, "DS", "1\\0\\0\\0\\1\\0"),
            (0x00204000, "LT", f"of {person[0]}"),
            (0x00280002, "US", 1),
            (0x00280004, "CS", "MONOCHROME2"),
            (0x00280010, "US", volume.shape[1]),
            (0x00280011, "US", volume.shape[0]),
            (0x00280030, "DS", "2\\2"),
            (0x00280100, "US", 16),
            (0x00280101, "US", 15),
            (0x00280103, "US", 0),
            (0x7FE00010, "OW", np.rint(volume[::-1, ::-1, plane]).T.astype("<u2").tobytes()),
        ]
        syntax = _element(0x00020010, "UI", "1.2.840.10008.1.2.1")
        meta = _element(0x00020000, "UL", struct.pack("<I", len(syntax))) + syntax
        paths.append(Path(folder, f"{zlib.crc32(instance.encode()):X}"))
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        paths[-1].write_bytes(bytes(128) + b"DICM" + meta + b"".join(_element(*each) for each in elements))
    return paths
