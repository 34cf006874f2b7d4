"""Unpacking zip and tar archives into a scratch folder, and nowhere else."""

import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from perk_cli.runtime.errors import PerkError, reading

MAX_BYTES = 100 * 10**9
"""Several times the largest examinations, which are of many fMRI runs."""
MAX_FILES = 500_000
"""Such an examination, with a file for every slice, has a few hundred thousand."""
_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
_REMEDY = "Unpack it yourself, and give the folder."


@dataclass(frozen=True)
class _Member:
    name: str
    size: int
    open: Callable[[], IO[bytes] | None]


def is_archive(path: Path) -> bool:
    """Whether the name is that of an archive that perk unpacks."""
    return path.name.lower().endswith(_SUFFIXES)


def _require_within_limits(path: Path, files: int, size: int, room: int) -> None:
    if files > MAX_FILES or size > MAX_BYTES:
        raise PerkError(f"{path}: it holds over {MAX_FILES:,} files or {MAX_BYTES / 1e9:g} GB. {_REMEDY}")
    if size > room:
        raise PerkError(f"{path}: unpacked, it would not fit in the temporary folder. Set TMPDIR to a larger place.")


def _members(path: Path, room: int) -> Iterator[_Member]:
    """The plain files. Links and devices are never made. The limits are checked before a byte is unpacked."""
    if path.name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as archive:
            listed = archive.infolist()
            _require_within_limits(path, len(listed), sum(each.file_size for each in listed), room)
            if any(each.flag_bits & 1 for each in listed):
                raise PerkError(f"{path}: it needs a password. {_REMEDY}")
            yield from (_Member(e.filename, e.file_size, partial(archive.open, e)) for e in listed if not e.is_dir())
        return
    size = 0
    with tarfile.open(path) as tar:
        for count, each in enumerate(tar, start=1):  # a tar file has no index, so each member is checked as it comes
            size += each.size
            _require_within_limits(path, count, size, room)
            if each.isfile():
                yield _Member(each.name, each.size, partial(tar.extractfile, each))


def _place(folder: Path, name: str, number: int) -> Path | None:
    """Where a member goes: below `folder`, whatever its name says. None for what macOS adds."""
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".", "..")]
    if not parts or "__MACOSX" in parts:
        return None
    place = folder.joinpath(*parts)
    return place.with_name(f"copy{number}_{place.name}") if place.exists() else place


def unpack(path: Path, folder: Path, wanted: Callable[[str, bytes], bool]) -> None:
    """Put the members that are `wanted`, by their name and their first 132 bytes, into a new `folder`."""
    folder.mkdir(parents=True)
    with reading(path, "archive", f"Copy it again. Or {_REMEDY[0].lower()}{_REMEDY[1:]}"):
        for number, member in enumerate(_members(path, shutil.disk_usage(folder).free)):
            place, stream = _place(folder, member.name, number), member.open()
            assert stream
            with stream:
                start = stream.read(132)
                if place and wanted(place.name, start):
                    place.parent.mkdir(parents=True, exist_ok=True)
                    with place.open("wb") as out:
                        out.write(start)
                        shutil.copyfileobj(stream, out)
