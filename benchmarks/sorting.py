"""Sorting a DICOM export, against dcm2niix's conversion of it, and at ten times its size.

It needs Linux and 4 GB of disk. The files are read from the system's cache.
"""

import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom
from pydicom.data import get_testdata_file
from scaling import peak_mb
from timing import alternate, machine, perk, row, seconds, table

SLICES, SERIES, SIDE = 125, 40, 128
ANGLES = (3, 10, 20)


def template():
    """A scanner's header, with as many private elements and as much protocol text as Siemens adds."""
    dataset = pydicom.dcmread(get_testdata_file("MR_small.dcm"))
    dataset.Manufacturer, dataset.Rows, dataset.Columns, dataset.SliceThickness = "SIEMENS", SIDE, SIDE, 1
    for group in (0x0019, 0x0029, 0x0051):
        block = dataset.private_block(group, "vendor", create=True)
        for element in range(0x30, 0x44):
            block.add_new(element, "SH", "private")
    lines = [f"sSliceArray.asSlice[{n}].dThickness = 1.0" for n in range(700)]
    text = "\n".join(["### ASCCONV BEGIN ###", *lines, "### ASCCONV END ###"]).encode()
    dataset.add_new(0x00291020, "OB", text + b" " * (len(text) % 2))
    dataset.PixelData = np.random.default_rng(0).integers(0, 1000, (SIDE, SIDE), "<i2").tobytes()
    return dataset


def export(folder, person):
    """One person's examination: a measurement of T1, and routine scans."""
    dataset = template()
    dataset.PatientID, dataset.StudyInstanceUID = f"person{person}", f"2.25.{person + 1}"
    for series in range(1, SERIES + 1):
        is_mapped = series <= len(ANGLES)
        dataset.SeriesNumber, dataset.SeriesInstanceUID = series, f"2.25.{person + 1}.{series}"
        dataset.ScanningSequence, dataset.SequenceName = ("GR", "*fl3d1") if is_mapped else ("EP", "epfid2d1_64")
        dataset.FlipAngle = ANGLES[series - 1] if is_mapped else 80
        dataset.RepetitionTime, dataset.EchoTime = (15, 3) if is_mapped else (2000, 30)
        # Saving each file with pydicom would take minutes, so one is saved, and its slice's number replaced.
        dataset.SOPInstanceUID = f"{dataset.SeriesInstanceUID}.98765"
        dataset.InstanceNumber, dataset.ImagePositionPatient = 98765, [0, 0, "98765"]
        dataset.save_as(saved := io.BytesIO())
        head, pixels = saved.getvalue()[: -2 * SIDE**2], saved.getvalue()[-2 * SIDE**2 :]
        (own := folder / f"{person}" / f"{series}").mkdir(parents=True)
        for plane in range(SLICES):
            (own / f"IM{plane}").write_bytes(head.replace(b"98765", b"%d" % (10000 + plane)) + pixels)


def convert(folder):
    out = folder / "converted"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    command = [dcm2niix.bin, "-z", "n", "-o", out, folder / "in"]
    spent = seconds(lambda: subprocess.run(command, check=True, capture_output=True))
    if len(list(out.glob("*.nii"))) != SERIES:
        sys.exit("dcm2niix did not convert every series")
    return spent


def main():
    machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder, sort = Path(scratch), ["map", "in", "--dry-run"]
        export(folder / "in", 0)
        ratio, own, other = alternate(lambda: perk(*sort, folder=folder), lambda: convert(folder))
        table("Files", "Seconds", "Per file, against the first", "Peak MB", "Against dcm2niix")
        row(
            f"{SLICES * SERIES:,}",
            f"{own:.2f}",
            "1.00",
            round(peak_mb(folder, *sort)),
            f"{ratio:.2f} of its {other:.2f} s",
        )
        for person in range(1, 10):
            export(folder / "in", person)
        large = min(seconds(lambda: perk(*sort, folder=folder)) for _ in range(2))
        row(f"{10 * SLICES * SERIES:,}", f"{large:.1f}", f"{large / own / 10:.2f}", round(peak_mb(folder, *sort)), "")


if __name__ == "__main__":
    main()
