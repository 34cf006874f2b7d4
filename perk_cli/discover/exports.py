"""A scanner's own files, by study: DICOM and PAR/REC, loose or in archives."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from perk_cli.discover.walking import Walk, walk
from perk_cli.files import archives
from perk_cli.files.scanner import dicom, parrec
from perk_cli.files.scanner.scans import Scan, scans_of
from perk_cli.files.scanner.slices import Skipped, Slice, Visit
from perk_cli.files.scanner.stacks import stacks_of, with_lost_ends
from perk_cli.files.scanner.studies import Study, series_of, studies_of
from perk_cli.files.series import expand, natural_key
from perk_cli.runtime.errors import PerkError, listing
from perk_cli.runtime.findings import Finding, finding
from perk_cli.runtime.groups import grouped

_NOT_DICOM = (".nii", ".nii.gz", ".json", ".par", ".rec")


@dataclass(frozen=True)
class Export:
    """One study's scans, and its files that give none. `start` and `uid` are never written out."""

    scans: list[Scan]
    skipped: list[Skipped]
    start: tuple[str, str]
    uid: str


@dataclass
class Exports:
    """Every study, everyone who is named in the files, and what is to be said of the files."""

    studies: list[Export] = field(default_factory=list)
    visits: set[Visit] = field(default_factory=set)
    findings: list[Finding] = field(default_factory=list)


def _is_index(path: Path) -> bool:
    return path.name.upper().split(";")[0].rstrip(".") == "DICOMDIR"


def _is_the_scanners(name: str, start: bytes) -> bool:
    return dicom.looks_like_dicom(start) or name.lower().endswith((".par", ".rec"))


def _unpack(archive: Path, folder: Path, is_named: bool, found: Walk, nested: bool = False) -> list[Path]:
    """From an archive that merely lies in a folder, only the scanner's files are taken: the rest may be old results."""

    def wanted(name: str, start: bytes) -> bool:
        return is_named or _is_the_scanners(name, start) or (archives.is_archive(Path(name)) and not nested)

    try:
        archives.unpack(archive, folder, wanted)
    except PerkError as error:
        if is_named:
            raise
        found.lost[archive] = str(error).removeprefix(f"{archive}: ")
    paths = walk([str(folder)]).paths
    inner = [path for path in paths if archives.is_archive(path)]
    for number, path in enumerate(inner):
        if nested:
            found.lost[path] = "an archive in an archive in an archive. Unpack it yourself."
        else:
            paths += _unpack(path, folder.with_name(f"{folder.name}_{number}"), False, found, nested=True)
    return [path for path in paths if path not in inner]


def walk_unpacking(names: list[str], outputs: list[Path], scratch: Path) -> Walk:
    """The files under `names`, with those of archives in `scratch`. A DICOMDIR stands for its folder."""
    given = [Path(name) for name in expand(names)]
    found = walk([str(path.parent if _is_index(path) else path) for path in given], outputs)
    packed = [path for path in found.paths if archives.is_archive(path)]
    found.paths = [path for path in found.paths if not archives.is_archive(path)]
    for number, path in enumerate(packed, start=1):
        found.paths += _unpack(path, scratch / f"archive{number}", path in given, found)
    return found


def _dicom_among(found: Walk) -> list[Path]:
    """A file that cannot be opened may be DICOM, and is added to those that the walk has lost."""
    raw = []
    for path in found.paths:
        name = path.name.lower()
        try:
            if not name.endswith(_NOT_DICOM) and (name.endswith((".dcm", ".ima")) or dicom.is_dicom(path)):
                raw.append(path)
        except OSError as error:
            found.lost[path] = f"it cannot be read ({error.strerror}). Check its permissions."
    return raw


def _spelt_alike(path: str) -> str:
    """A disc's names may be shown in either case, and with a version after them."""
    return os.path.normpath(path).upper().split(";")[0].rstrip(".")


def _absent_from(index: Path, present: set[str]) -> Finding | None:
    try:
        listed = [index.parent.joinpath(*parts) for parts in dicom.listed_in(index)]
    except Exception:  # pydicom raises nearly every built-in exception on bad bytes
        return finding("not-converted", f"{index}: it is damaged, so perk cannot tell whether every file is here.")
    absent = [path for path in listed if _spelt_alike(str(path)) not in present]
    if not absent:
        return None
    return finding("not-converted", f"{index} lists {len(absent)} files that are missing: {listing(absent, 3)}.")


def _damage(skipped: list[Skipped]) -> list[Finding]:
    findings = []
    for alike in grouped((each for each in skipped if each.damaged), lambda each: (each.why, each.series)):
        series = f" (series {alike[0].series})" if alike[0].series else ""
        findings.append(finding("not-converted", f"{listing((e.path for e in alike), 3)}{series}: {alike[0].why}."))
    return findings


def _export(study: Study, skipped: list[Skipped]) -> Export:
    first = study.slices[0]
    stacks = with_lost_ends([stack for series in series_of(study) for stack in stacks_of(series)])
    date, clock = first.visit.date, min(each.clock_s or 0 for each in study.slices)
    start = f"{date[:4]} {date[4:6]} {date[6:]}t{clock // 3600:02.0f} {clock // 60 % 60:02.0f} {clock % 60:02.0f}"
    visits = {each.visit for each in study.slices}
    own = [each for each in skipped if each.visit in visits and each.series]
    tie = min(map(natural_key, {each.uids.series for each in study.slices}))
    return Export(scans_of(stacks), own, (start, tie), first.uids.study)


def read_exports(found: Walk) -> Exports:
    """The studies among the files of a walk. No pixel is read."""
    raw = _dicom_among(found)
    indices = [path for path in raw if _is_index(path)]
    slices: list[Slice] = []
    skipped: list[Skipped] = []
    if raw:
        slices, skipped = dicom.read_slices([path for path in raw if not _is_index(path)])
    for read in map(parrec.read_par, filter(parrec.is_par, found.paths)):
        if isinstance(read, Skipped):
            skipped.append(read)
        else:
            slices += read
    present = {_spelt_alike(str(path)) for path in found.paths} if indices else set()
    studies = studies_of(slices)
    exports = Exports([_export(study, skipped) for study in studies])
    exports.visits = {each.visit for each in slices} | {each.visit for each in skipped if each.visit}
    exports.findings = [*_damage(skipped), *filter(None, (_absent_from(index, present) for index in indices))]
    if any(study.rejoined for study in studies):
        cause = (
            "some files differ in their study's UID alone, as after an anonymiser, and are taken as one examination."
        )
        exports.findings.append(finding("uids-rejoined", cause))
    in_tables = {id(each) for export in exports.studies for each in export.skipped}
    for alike in grouped((e for e in skipped if not (e.damaged or id(e) in in_tables)), lambda each: each.why):
        exports.findings.append(finding("left-out", f"{listing((e.path for e in alike), 3)}: {alike[0].why}."))
    return exports
