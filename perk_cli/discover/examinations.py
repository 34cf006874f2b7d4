"""Every image under some files and folders, sorted into examinations."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from perk_cli.files import dicom, nifti
from perk_cli.files.images import open_image
from perk_cli.files.record import RECORD
from perk_cli.files.series import Series, describe, expand, natural_key
from perk_cli.files.sidecars import Sidecar, read_sidecar
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.findings import finding
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.privacy import Redactor

_LONGEST_PAUSE_MINUTES = 120
_LONGEST_SERIES_MINUTES = 5
"""Between the start of one file of a series and that of the next."""
_PERSON = ("PatientID", "PatientName", "PatientBirthDate")
_CIRCUMSTANCES = ("Manufacturer", "DeviceSerialNumber", "StudyID", "PatientSex", "PatientWeight", "PatientAge")


@dataclass(frozen=True)
class Examination:
    """The files of one person's one visit. `name` identifies no one. `unreadable` says what is wrong with others."""

    name: str
    files: list[Series] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)


def _walk(names: Iterable[str], skipped: list[Path]) -> Iterator[Path]:
    """Each file once. Hidden files, and folders of results, are passed over."""
    seen = {path.resolve() for path in skipped}
    for name in expand(names):
        if not Path(name).is_dir():
            yield Path(name)
        for top, folders, files in os.walk(name, followlinks=True):
            real = Path(top).resolve()
            is_results = RECORD in files or (top != name and Path(top).name == "derivatives")
            if real in seen or is_results:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(folder for folder in folders if not folder.startswith("."))
            found = (Path(top, file) for file in sorted(files, key=natural_key) if not file.startswith("."))
            yield from (path for path in found if path.is_file())


def _visit(path: Path, sidecar: Sidecar) -> tuple[str, ...]:
    """What the files of one examination share. Without a study's UID or a BIDS name, they must share a folder too."""
    place = sidecar.words("StudyInstanceUID") or sidecar.entities.get("sub") or str(path.absolute().parent)
    if not sidecar.words("StudyInstanceUID") and "sub" in sidecar.entities:
        own = f"sub-{sidecar.entities['sub']}"
        place = str(
            next((folder for folder in path.absolute().parents if folder.name == own), path.absolute().parent / own)
        )
    day = "" if sidecar.words("StudyInstanceUID") else sidecar.words("AcquisitionDateTime")[:10]
    return place, sidecar.entities.get("ses", ""), day, *(sidecar.words(key) for key in (*_PERSON, *_CIRCUMSTANCES))


def _minutes(sidecar: Sidecar) -> float | None:
    found = re.match(r"(\d\d?):(\d\d):(\d\d?)", str(sidecar.fields.get("AcquisitionTime")))
    return 60 * int(found[1]) + int(found[2]) + int(found[3]) / 60 if found else None


def _by_time(paths: list[Path], sidecars: dict[Path, Sidecar]) -> list[list[Path]]:
    """Where nothing names the examination, a long pause starts another, as does a series number that comes again."""
    timed = sorted((time, path) for path in paths if (time := _minutes(sidecars[path])) is not None)
    if any(sidecars[path].words("StudyInstanceUID") or sidecars[path].entities for path in paths) or not timed:
        return [paths]
    parts: list[list[Path]] = [[]]
    last_seen: dict[str, float] = {}
    for time, path in timed:
        number = sidecars[path].words("SeriesNumber") or str(path)
        paused = time - max(last_seen.values(), default=time) > _LONGEST_PAUSE_MINUTES
        if paused or time - last_seen.get(number, time) > _LONGEST_SERIES_MINUTES:
            parts.append([])
            last_seen.clear()
        last_seen[number] = time
        parts[-1].append(path)
    untimed = [path for path in paths if _minutes(sidecars[path]) is None]
    return [paths] if len(parts) == 1 else [part for part in (*parts, untimed) if part]


def _by_visit(sidecars: dict[Path, Sidecar]) -> list[list[Path]]:
    """A file that is silent on some things, as a processed B1 map is, joins the one examination that it may be from."""
    visits: dict[tuple[str, ...], list[Path]] = {}
    for path, sidecar in sidecars.items():
        visits.setdefault(_visit(path, sidecar), []).append(path)

    def may_be(sparse: tuple[str, ...], full: tuple[str, ...]) -> bool:
        here = sparse[0] == full[0] or sparse[0] in {str(path.absolute().parent) for path in visits[full]}
        return (
            here
            and sparse[1] == full[1]
            and all(own in ("", other) for own, other in zip(sparse[2:], full[2:], strict=True))
        )

    for visit in sorted(visits, key=lambda each: -each.count("")):
        hosts = [other for other in visits if other != visit and may_be(visit, other)]
        if len(hosts) == 1:
            visits[hosts[0]] += visits.pop(visit)
    return [part for paths in visits.values() for part in _by_time(paths, sidecars)]


def _sidecar(path: Path) -> Sidecar:
    with suppress(PerkError):  # its fault is told when the file is described
        return read_sidecar(path)
    return Sidecar()


def _examination(name: str, paths: list[Path], picked: tuple[int, ...]) -> Examination:
    found = Examination(name)
    for path in sorted(paths, key=lambda path: natural_key(str(path))):
        try:
            found.files.append(describe(path, open_image(str(path)), read_sidecar(path), picked))
        except PerkError as error:
            found.unreadable[str(path)] = str(error).removeprefix(f"{path}: ").split(". ")[0]
    return found


def find_examinations(
    names: Iterable[str], skipped: list[Path], scratch: Path, picked: tuple[int, ...], journal: Journal
) -> list[Examination]:
    """DICOM is converted into `scratch`, a folder for each examination. The journal learns what it must never say."""
    paths = list({path.resolve(): path for path in _walk(names, skipped)}.values())
    raw = [path for path in paths if not path.name.lower().endswith((".nii", ".nii.gz")) and dicom.is_dicom(path)]
    images = [path for path in paths if path.name.lower().endswith(nifti.SUFFIXES) and ".img" not in path.name.lower()]
    converted, whole = dicom.convert(raw, scratch) if raw else ([], True)
    sidecars = {path: _sidecar(path) for path in (*images, *converted)}
    people, *numbers = (
        {str(sidecar.fields.get(key) or "") for sidecar in sidecars.values()}
        for key in ("PatientName", "PatientID", "PatientBirthDate", "AccessionNumber")
    )
    journal.redact = replace(Redactor.of(people, set().union(*numbers)), scratch=str(scratch))
    if not whole:
        journal.report(
            finding("not-converted", f"dcm2niix made {len(converted)} images, but not from all {len(raw)} files.")
        )
    visits = sorted(
        _by_visit(sidecars),
        key=lambda own: (min(sidecars[path].words("AcquisitionDateTime") for path in own), natural_key(str(own[0]))),
    )
    examinations = []
    for number, own in enumerate(visits, start=1):
        name = f"exam{number}"
        moved = [dicom.move_anonymised(p, scratch / name, journal.redact) if p in converted else p for p in own]
        examinations.append(_examination(name, moved, picked))
    return examinations
