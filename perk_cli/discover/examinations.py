"""Every image under some files and folders, sorted into examinations."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from perk_cli.discover.exports import Export, Exports, read_exports, walk_unpacking
from perk_cli.discover.walking import Walk, walk
from perk_cli.files import nifti
from perk_cli.files.images import is_image, open_image, split_name, stem
from perk_cli.files.scanner.scans import Scan
from perk_cli.files.scanner.slices import Skipped
from perk_cli.files.scanner.studies import LONGEST_PAUSE_MINUTES
from perk_cli.files.series import Series, describe, expand, natural_key, open_series
from perk_cli.files.sidecars import Sidecar, read_sidecar
from perk_cli.load.job import Label
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.findings import Finding, finding
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Inputs
from perk_cli.runtime.privacy import Redactor

_LONGEST_SERIES_MINUTES = 5
"""The files of one series start within this of each other. A number that comes again later is another visit's."""
_PERSON = ("PatientID", "PatientName", "PatientBirthDate")
_CIRCUMSTANCES = ("Manufacturer", "DeviceSerialNumber", "StudyID", "PatientSex", "PatientWeight", "PatientAge")


@dataclass(frozen=True)
class Examination:
    """The files of one person's one visit. `name` identifies no one."""

    name: str
    files: list[Series] = field(default_factory=list)
    label: Label | None = None
    """Its name in a manifest, whose rows each say that their files are one fit."""
    stated: Inputs = field(default_factory=Inputs)
    """The maps that such a row gives."""
    skipped: list[Skipped] = field(default_factory=list)
    """The scanner's files that hold no image."""

    @property
    def scans(self) -> dict[str, Scan]:
        """Those of its files that stand for the scanner's own, by their labels. They exist once they are written."""
        return {series.label: series.source for series in self.files if isinstance(series.source, Scan)}


def _visit(path: Path, sidecar: Sidecar) -> tuple[str, ...]:
    """What the files of one examination share. Without a study's UID or a BIDS name, they must share a folder too."""
    uid, session = sidecar.words("StudyInstanceUID"), sidecar.entities.get("ses", "")
    keys = (*_PERSON, *_CIRCUMSTANCES)
    if "sub" not in sidecar.entities:
        day = "" if uid else sidecar.words("AcquisitionDateTime")[:10]
        return uid or str(path.absolute().parent), "", day, *map(sidecar.words, keys)
    own = f"sub-{sidecar.entities['sub']}"
    folder = next((folder for folder in path.absolute().parents if folder.name == own), None)
    return str(folder or f"{uid or path.absolute().parent}/{own}"), session, "", *[""] * len(keys)


def _by_time(paths: list[Path], sidecars: dict[Path, Sidecar]) -> list[list[Path]]:
    """Where nothing names the examination, a long pause starts another, as does a series number that comes again."""
    timed = sorted((time, path) for path in paths if (time := sidecars[path].minute) is not None)
    if any(sidecars[path].words("StudyInstanceUID") or sidecars[path].entities for path in paths) or not timed:
        return [paths]
    parts: list[list[Path]] = [[]]
    last_seen: dict[str, float] = {}
    for time, path in timed:
        number = sidecars[path].words("SeriesNumber") or str(path)
        paused = time - max(last_seen.values(), default=time) > LONGEST_PAUSE_MINUTES
        if paused or time - last_seen.get(number, time) > _LONGEST_SERIES_MINUTES:
            parts.append([])
            last_seen.clear()
        last_seen[number] = time
        parts[-1].append(path)
    untimed = [path for path in paths if sidecars[path].minute is None]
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
    return Sidecar(name=stem(path))


def _is_nifti(path: Path) -> bool:
    return path.name.lower().endswith(nifti.SUFFIXES) and ".img" not in path.name.lower()


def images_among(found: Walk) -> list[Path]:
    """The NIfTI files of a walk, with those that it could not reach: their names still say what is missing."""
    return [path for path in (*found.paths, *found.lost) if _is_nifti(path)]


def _start(paths: list[Path], sidecars: dict[Path, Sidecar]) -> tuple[str, str]:
    return min(sidecars[path].words("AcquisitionDateTime") for path in paths), natural_key(str(paths[0]))


def _visits(sidecars: dict[Path, Sidecar]) -> list[list[Path]]:
    visits = sorted(_by_visit(sidecars), key=lambda own: _start(own, sidecars))
    homes = {stem(path): own for own in visits for path in own if sidecars[path].entities}
    for path, sidecar in sidecars.items():  # a B1 map may be intended for another of its subject's sessions
        for name in sorted(sidecar.intended & homes.keys()):
            is_own = name.split("_")[0] == sidecar.name.split("_")[0]
            if is_own and sidecar.suffix.startswith("TB1") and path not in homes[name]:
                homes[name].append(path)
    return visits


def _examination(name: str, paths: list[Path], picked: tuple[int, ...]) -> Examination:
    return Examination(name, [open_series(name, picked) for name in sorted(map(str, paths), key=natural_key)])


def examinations_of(images: list[Path], picked: tuple[int, ...]) -> list[Examination]:
    """NIfTI files, by examination."""
    visits = _visits({path: _sidecar(path) for path in images})
    return [_examination(f"exam{number}", own, picked) for number, own in enumerate(visits, start=1)]


def _lost(found: Walk) -> list[Finding]:
    """One warning for each cause. An image that is lost is told with its examination instead."""
    by_cause: dict[str, list[Path]] = {}
    for path, why in found.lost.items():
        if not _is_nifti(path):
            by_cause.setdefault(why, []).append(path)
    return [finding("unreadable", f"{listing(paths, 3)}: {why}", "") for why, paths in by_cause.items()]


def _redactor(sidecars: Iterable[Sidecar], exports: Exports, scratch: Path) -> Redactor:
    keys = ("PatientName", "PatientID", "PatientBirthDate", "AccessionNumber")
    people = {tuple(str(sidecar.fields.get(key) or "") for key in keys) for sidecar in sidecars}
    people |= {(visit.name, visit.number, visit.birth_date, visit.accession) for visit in exports.visits}
    numbers = {number for _, *own in people for number in own}
    return replace(Redactor.of({name for name, *_ in people}, numbers), scratch=str(scratch))


def _described(scan: Scan, folder: Path, picked: tuple[int, ...]) -> Series:
    scan.place(folder / f"{scan.name}.nii")
    sidecar = Sidecar(scan.fields, [scan.path.with_suffix(".json")], scan.name)
    try:
        return describe(scan.path, scan, sidecar, picked)
    except PerkError as error:
        return replace(describe(scan.path, None, Sidecar(name=scan.name)), fault=str(error))


def find_examinations(
    names: Iterable[str], outputs: list[Path], scratch: Path, picked: tuple[int, ...], journal: Journal
) -> list[Examination]:
    """A scanner's own files are given names in `scratch`. The journal learns what it must never say."""
    found = walk_unpacking(list(names), outputs, scratch)
    exports = read_exports(found)
    sidecars = {path: _sidecar(path) for path in images_among(found)}
    journal.redact = _redactor(sidecars.values(), exports, scratch)
    for each in (*found.passed_over, *_lost(found), *exports.findings):
        journal.report(each)
    visits: list[tuple[Export | None, list[Path]]] = [(export, []) for export in exports.studies]
    for own in _visits(sidecars):
        uids = {str(sidecars[path].fields.get("StudyInstanceUID")) for path in own}
        hosts = [paths for export, paths in visits if export and export.uid in uids]
        if len(hosts) == 1:
            hosts[0] += own
        else:
            visits.append((None, own))
    visits.sort(key=lambda visit: visit[0].start if visit[0] else _start(visit[1], sidecars))
    examinations = []
    for number, (export, paths) in enumerate(visits, start=1):
        examination = _examination(f"exam{number}", paths, picked)
        if export:
            scans = [_described(scan, scratch / examination.name, picked) for scan in export.scans]
            examination.files.extend(sorted(scans, key=lambda series: natural_key(series.label.split("series")[-1])))
            examination.skipped.extend(export.skipped)
        examinations.append(examination)
    return examinations


def _named_files(names: Iterable[str], journal: Journal) -> list[str]:
    """The names, with each folder replaced by its own images or, if it has none, by those below it."""
    found = []
    for name in expand(names):
        if not Path(name).is_dir():
            found.append(name)
            continue
        inside = walk([name], deep=False)
        if not any(map(is_image, inside.paths)):
            inside = walk([name])
        for each in _lost(inside):
            journal.report(each)
        images = [str(path) for path in (*inside.paths, *inside.lost) if is_image(path)]
        if not images:
            raise PerkError(f"{name}: this folder holds no NIfTI image. For DICOM, run perk map.")
        found += images
    return found


def _each_once(names: Iterable[str]) -> list[str]:
    """The images among `names`, and the sidecars of those that are not named themselves."""
    found, seen = [], set()
    for name in sorted(names, key=lambda name: name.lower().endswith(".json")):
        path = split_name(name)[0]
        own = (path.absolute().parent, stem(path))
        is_half = path.suffix.lower() in (".json", ".img", ".hdr", ".mat") and own in seen and name == str(path)
        if not is_half and (is_image(path) or path.suffix.lower() == ".json" or not path.exists()):
            found.append(name)
            seen.add(own)
    return found


def open_named(names: Iterable[str], picked: tuple[int, ...]) -> list[Series]:
    """Describe the files that a manifest's row names, with the images in any folder among them."""
    found = []
    for name in names:
        found += sorted(map(str, Path(name).iterdir()), key=natural_key) if Path(name).is_dir() else [name]
    images = [name for name in _each_once(found) if not name.lower().endswith(".json")]
    return [open_series(name, picked) for name in images or found]


def one_examination(names: Iterable[str], picked: tuple[int, ...], journal: Journal) -> Examination:
    """Files that the user puts together. A sidecar stands for its image, if that is not named or cannot be read."""
    files = []
    for name in _each_once(_named_files(names, journal)):
        path = split_name(name)[0]
        source = None
        with suppress(PerkError):
            source = open_image(name)
        files.append(describe(path, source, read_sidecar(path), picked))
    return Examination("exam1", files)
