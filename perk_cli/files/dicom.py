"""DICOM, through the dcm2niix program of the 'dicom' extra."""

import os
import re
import subprocess
from collections.abc import Iterable
from pathlib import Path

from perk_cli.files.atomic import json_text
from perk_cli.files.sidecars import read_sidecar
from perk_cli.runtime.errors import require_extra
from perk_cli.runtime.privacy import Redactor

_PERSONAL = re.compile(r"^(Patient(?!Position)|Accession|Study(I|D)|SeriesInstance|Referring|Procedure)|Date|Comments")


def is_dicom(path: Path) -> bool:
    """By its content, since DICOM files have any name. Old ones have no preamble, and start with group 2 or 8."""
    with path.open("rb") as stream:
        start = stream.read(132)
    return start[128:] == b"DICM" or (len(start) == 132 and start[:2] in (b"\x02\0", b"\x08\0") and start[3] == 0)


def convert(files: Iterable[Path], scratch: Path) -> tuple[list[Path], bool]:
    """NIfTI files in `scratch`, a folder for each series, and whether all went well. Their sidecars identify people.

    dcm2niix sees only links with plain names: it has limits on a path's depth and length, and must not see other files.
    """
    require_extra("dicom", "Reading DICOM")
    import dcm2niix

    links, out = scratch / "links", scratch / "converted"
    for folder in (links, out):
        folder.mkdir()
    for number, path in enumerate(files):
        (links / f"{number:08}.dcm").symlink_to(path.absolute())
    options = ["-b", "y", "-ba", "n", "-c", "", "-z", "n", "-p", "y", "-i", "n", "-w", "2", "-f", "%j/series%s"]
    # A defaults file in the user's home would change the conversion. What it prints may name the patient.
    environment = os.environ | {"HOME": str(scratch)}
    done = subprocess.run([dcm2niix.bin, *options, "-o", out, links], capture_output=True, env=environment, check=False)
    return sorted(out.rglob("*.nii")), done.returncode == 0


def move_anonymised(image: Path, folder: Path, redact: Redactor) -> Path:
    """Move a converted image into `folder`, with a sidecar that identifies no one. Returns its new path."""
    fields = {key: value for key, value in read_sidecar(image).fields.items() if not _PERSONAL.search(key)}
    folder.mkdir(parents=True, exist_ok=True)
    target, copies = folder / image.name, 1
    while target.exists():  # two series with one number
        copies += 1
        target = folder / f"copy{copies}_{image.name}"
    target.with_suffix(".json").write_text(json_text(redact.within(fields)), "utf-8")
    return image.replace(target)
