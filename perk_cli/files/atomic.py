"""Results appear whole or not at all."""

import errno
import fcntl
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from perk_cli.runtime.errors import PerkError, listing, why_absent


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a refusal that names `path`."""
    try:
        yield
    except OSError as error:
        for link in (path, *path.parents):
            if os.path.islink(link) and not os.path.exists(link):  # noqa: PTH110, PTH114 (these never raise)
                raise PerkError(f"{link}: cannot write here. It is {why_absent(link)}") from error
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())[:200]
        raise PerkError(
            f"{path}: cannot write here ({cause}). Earlier results are untouched. Free some space, or write elsewhere."
        ) from error


def _flush(path: Path) -> None:
    """Put a file's content, or a folder's names, on the disk: after a power cut, a rename may outlive the data."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # a file system that has no such thing
            raise
    finally:
        os.close(descriptor)


def json_text(data: Any) -> str:
    """Indented JSON, with a final newline."""
    return json.dumps(data, indent=2) + "\n"


def _refuse_clashes(targets: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    present = [target for target in targets if target.exists()]
    protected = {(info.st_dev, info.st_ino) for info in (path.stat() for path in inputs if path.exists())}
    for target in present:
        if (target.stat().st_dev, target.stat().st_ino) in protected:
            raise PerkError(f"{target}: this is an input, and an input is never replaced. Write elsewhere.")
        if not target.is_file():
            raise PerkError(f"{target}: a folder or device is in the way of this result. Write elsewhere.")
    if present and not overwrite:
        raise PerkError(f"{listing(present, 3)}: already there. Write elsewhere. Or add --overwrite.")


@contextmanager
def replacing(path: Path, overwrite: bool = True, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A temporary file that becomes `path` if all goes well. It is made first, to fail before any work."""
    temporary = path.parent / f".perk-{uuid.uuid4().hex}.part"
    try:
        with writing(path):
            _refuse_clashes([path], inputs, overwrite)
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch()
            yield temporary
            _flush(temporary)
            temporary.replace(path)
            _flush(path.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


def replace_text(path: Path, text: str) -> None:
    """Write a text file by one rename, so that a reader never sees part of it."""
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")


class ResultSet:
    """Files that belong together in a folder. `marker` lists them, and is there only when they all are.

    They are written in a hidden folder. Then the earlier set, marker first, moves aside and the new one,
    marker last, moves in. If a kill falls between those renames, the next run puts the earlier set back.
    """

    def __init__(self, folder: Path, marker: str) -> None:
        self.folder, self.marker = folder, marker
        self.scratch = folder / f".perk-{marker.removesuffix('.json')}"
        self._names: list[str] = []

    def path(self, name: str) -> Path:
        """Where to write the file that will be `folder / name`."""
        if name not in self._names:
            self._names.append(name)
        return self.scratch / f"{self._names.index(name)}.part"

    def write_text(self, name: str, text: str) -> None:
        """Write the text that will be `folder / name`."""
        self.path(name).write_text(text, "utf-8", "backslashreplace")

    def sizes(self) -> dict[str, int]:
        """The size in bytes of each file written so far."""
        return {name: self.path(name).stat().st_size for name in self._names}

    def write_marker(self, record: dict[str, Any]) -> None:
        """Write `record`, with the list of the other files, as the set's last file."""
        self.write_text(self.marker, json_text(record | {"outputs": [n for n in self._names if n != self.marker]}))

    def earlier(self) -> list[str]:
        """The files that the marker now in the folder lists."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            names = json.loads((self.folder / self.marker).read_bytes())["outputs"]
            return [name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts]
        return []

    def _roll_back(self) -> None:
        plan = self.scratch / "plan"
        if not plan.exists():
            return
        old, new = json.loads(plan.read_bytes())
        if (self.scratch / f"{new.index(self.marker)}.part").exists():
            for index, name in enumerate(new):
                staged = self.scratch / f"{index}.part"
                if not staged.exists():
                    (self.folder / name).replace(staged)
            for index, name in reversed(list(enumerate(old))):
                kept = self.scratch / f"{index}.old"
                if kept.exists():
                    kept.replace(self.folder / name)
        plan.unlink()

    def _commit(self, also_stale: Iterable[str]) -> None:
        named = dict.fromkeys([self.marker, *self.earlier(), *self._names, *also_stale])
        old = [name for name in named if (self.folder / name).is_file()]
        (self.scratch / "plan.part").write_text(json.dumps([old, self._names]))
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(_flush, [self.scratch / "plan.part", *map(self.path, self._names)]))
        (self.scratch / "plan.part").replace(self.scratch / "plan")
        for index, name in enumerate(old):
            (self.folder / name).replace(self.scratch / f"{index}.old")
        for name in sorted(self._names, key=self.marker.__eq__):
            (self.folder / name).parent.mkdir(exist_ok=True)
            self.path(name).replace(self.folder / name)
        _flush(self.folder)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self.scratch.mkdir(parents=True, exist_ok=True)
        with (self.scratch / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # any other error means a file system without locks
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    message = f"{self.folder}: another perk is writing here. Wait for it, or write elsewhere."
                    raise PerkError(message) from error
            self._roll_back()
            for left in self.scratch.glob("*.*"):
                left.unlink()
            try:
                yield
            finally:
                self._roll_back()
                shutil.rmtree(self.scratch, ignore_errors=True)
        with suppress(OSError):
            self.scratch.rmdir()  # NFS keeps a folder while a file in it is open

    @contextmanager
    def open(
        self, names: Iterable[str], overwrite: bool, inputs: Iterable[Path] = (), derived: Iterable[str] = ()
    ) -> Iterator["ResultSet"]:
        """Refuse an occupied or unwritable folder now, and commit on leaving.

        `names` are the files to come. `derived` files describe the earlier set, and go with it.
        """
        with writing(self.folder):
            created = [folder for folder in (self.folder, *self.folder.parents) if not folder.exists()]
            try:
                with self._locked():
                    stale = list(derived) if (self.folder / self.marker).exists() else []
                    planned = dict.fromkeys([self.marker, *names, *self.earlier(), *stale])
                    _refuse_clashes([self.folder / name for name in planned], inputs, overwrite)
                    yield self
                    self._commit(stale)
            except BaseException:
                with suppress(OSError):
                    for folder in created:
                        folder.rmdir()
                raise
