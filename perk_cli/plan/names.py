"""The names of files in a plan. They are relative to it, and hold nothing of a patient's."""

import glob
import os
from pathlib import Path

from perk_cli.files.images import split_name
from perk_cli.files.record import file_digest
from perk_cli.files.scanner.scans import Scan
from perk_cli.runtime.errors import PerkError, reading
from perk_cli.runtime.options import AUTO
from perk_cli.runtime.privacy import Redactor


def _digest(label: str, scans: dict[str, Scan]) -> str:
    if label in scans:
        return scans[label].digest
    with reading(label, "file", "Copy it again."):
        return file_digest(split_name(label)[0])[:16]


class Writer:
    """Names files for a plan in `folder`. `digests` gathers those that a name alone would not find again."""

    def __init__(self, folder: Path, scans: dict[str, Scan], redact: Redactor) -> None:
        self._folder, self._scans, self.redact = folder.resolve(), scans, redact
        self.digests: dict[str, str] = {}

    def source(self, name: str) -> str:
        """A star stands for whatever names a person."""
        path = Path(name)
        relative = os.path.relpath(path.parent.resolve() / path.name, self._folder)
        return self.redact.pattern.sub("*", relative) if self.redact.pattern else relative

    def file(self, label: str) -> str:
        """A file that a Job names. A number or a word such as "auto" stays as it is."""
        if label not in self._scans and not split_name(label)[0].exists():
            return label
        is_scratch = bool(self.redact.scratch) and label.startswith(self.redact.scratch)
        name = base = self.redact(label) if is_scratch else self.source(label)
        if is_scratch or "*" in name:
            digest, copies = _digest(label, self._scans), 1
            while self.digests.setdefault(name, digest) != digest:
                copies += 1
                name = f"{base} ({copies})"
        return name


class Finder:
    """Finds the files that a plan at `path` names, among the `labels` that its sources gave."""

    def __init__(self, path: Path, digests: dict[str, str], labels: list[str], scans: dict[str, Scan]) -> None:
        self._path, self._digests, self._labels, self._scans = path, digests, labels, scans
        self._known: dict[str, str] = {}

    def _has(self, label: str, digest: str) -> bool:
        if label not in self._known:
            self._known[label] = _digest(label, self._scans)
        return self._known[label] == digest

    def file(self, name: str) -> str:
        """The label of a file. A scan that has no digest, as one that the user added, goes by its name."""
        if name not in self._digests:
            named = [label for label in self._scans if label.endswith(f"/{name}")]
            return named[0] if named else str(self._path.parent / name)
        pattern = name.split(" (")[0] if name.endswith(")") else name
        beside = sorted(glob.glob(pattern, root_dir=self._path.parent))  # noqa: PTH207
        own = [label for label in self._labels if Path(label).match(Path(pattern).name)]
        for label in (*own, *(str(self._path.parent / each) for each in beside)):
            if self._has(label, self._digests[name]):
                return label
        raise PerkError(
            f"{self._path}: {name} is not among the scans, or has changed since the plan was written. "
            "Name the export after perk map, or write the plan again."
        )

    def value(self, value: float | str) -> str:
        """What may be a file, a number or "auto"."""
        if not isinstance(value, str):
            return f"{value:.10g}"
        return value if value == AUTO else self.file(value)
