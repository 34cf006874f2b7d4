"""Every file under some names, and an account of what could not be reached or was passed over."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from perk_cli.files.record import RECORD, read_record, report_names
from perk_cli.files.series import expand, natural_key
from perk_cli.runtime.errors import why_absent
from perk_cli.runtime.findings import Finding, finding


@dataclass
class Walk:
    """`paths` has each file once. `lost` says, for each that cannot be reached, why."""

    paths: list[Path] = field(default_factory=list)
    lost: dict[Path, str] = field(default_factory=dict)
    passed_over: list[Finding] = field(default_factory=list)


def _results_in(folder: Path) -> set[str]:
    """The names of the files that a run of perk wrote in a folder."""
    record = read_record(folder / RECORD)
    if not (isinstance(record.get("outputs"), list) and "maps" in record):
        return set()
    return {RECORD, *report_names(RECORD), *map(str, record["outputs"])}


def _is_derivative(folder: Path) -> bool:
    return folder.name == "derivatives" or (
        read_record(folder / "dataset_description.json").get("DatasetType") == "derivative"
    )


class _Walker:
    def __init__(self, outputs: Iterable[Path], deep: bool) -> None:
        self.walk, self._deep = Walk(), deep
        self._outputs = {os.path.realpath(path) for path in outputs}
        self._seen: set[str] = set()

    def _pass_over(self, path: Path, why: str) -> None:
        self.walk.passed_over.append(finding("not-searched", f"{path}: {why}."))

    def visit(self, path: Path, within: tuple[str, ...] = ()) -> None:
        """`within` are the real paths of the folders that led here. It is empty for a name that the user gave."""
        real = os.path.realpath(path)
        if path.name.startswith("sub-") and os.path.isfile(real):  # noqa: PTH113
            real = f"{os.path.realpath(path.parent)}/{path.name}"  # in git-annex, equal files have one target
        if not os.path.exists(path):  # noqa: PTH110 (it never raises)
            self.walk.lost[path] = why_absent(path)
        elif real in within:
            self._pass_over(path, "a link back to a folder that holds it, so it is searched only once")
        elif real in self._seen:
            return
        elif path.is_file():
            self._seen.add(real)
            self.walk.paths.append(path)
        elif not path.is_dir() or (within and not self._deep):
            return
        elif within and real in self._outputs:
            self._pass_over(path, "results go here, so it is not searched for scans")
        elif within and _is_derivative(path):
            self._pass_over(path, "it holds derivatives, so it is searched only if you name it")
        else:
            self._seen.add(real)
            self._enter(path, (*within, real))

    def _enter(self, folder: Path, within: tuple[str, ...]) -> None:
        try:
            with os.scandir(folder) as listed:
                entries = [entry for entry in listed if not entry.name.startswith(".")]
        except OSError as error:
            self.walk.lost[folder] = f"this folder cannot be read ({error.strerror}). Check its permissions."
            return
        results = _results_in(folder)
        if results:
            self._pass_over(folder, f"the files that its {RECORD} lists are results, and not scans")
        plain = {entry.name for entry in entries if entry.is_file(follow_symlinks=False)}
        for name in sorted({entry.name for entry in entries} - results, key=lambda n: (n not in plain, natural_key(n))):
            if name not in plain:
                self.visit(folder / name, within)
            elif (
                f"{within[-1]}/{name}" not in self._seen
            ):  # asking for each file's real path would take most of the time
                self._seen.add(f"{within[-1]}/{name}")
                self.walk.paths.append(folder / name)


def walk(names: Iterable[str], outputs: Iterable[Path] = (), deep: bool = True) -> Walk:
    """The files under `names`, other than hidden ones and results. Unless `deep`, no subfolder is entered.

    `outputs` are folders that this run writes to. A name that leads nowhere is refused.
    """
    walker = _Walker(outputs, deep)
    for name in expand(names):
        walker.visit(Path(name))
    return walker.walk
