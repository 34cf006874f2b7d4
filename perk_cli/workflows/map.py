"""`perk map`: from a scanner's files to a folder of checked maps for each set of scans."""

import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from perk_cli.discover.examinations import find_examinations
from perk_cli.discover.jobs import Discovery, make_jobs
from perk_cli.discover.table import HEADINGS
from perk_cli.files.atomic import replacing
from perk_cli.files.record import RECORD
from perk_cli.files.scanner.scans import Scan
from perk_cli.files.text import aligned
from perk_cli.mapping.layouts import Folder
from perk_cli.runtime.catalogue import WARNING
from perk_cli.runtime.errors import PerkError, has_extra, listing
from perk_cli.runtime.findings import finding, tailored
from perk_cli.runtime.groups import grouped
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Request
from perk_cli.runtime.privacy import as_plain_text
from perk_cli.study.resume import image_digests
from perk_cli.study.superseded import is_of_other_images, set_aside, superseded
from perk_cli.study.task import Task, run_task

_WIDEST_DESCRIPTION = 40
"""Scanners allow 64 characters, which would push the last column off most terminals."""
_OF_THE_FILES = ("incomplete-series", "setting-bounded", "setting-corrected", "setting-overridden")
"""The findings of a Job that a dry run tells too."""
Show = Callable[[str], None]


@dataclass(frozen=True)
class Destination:
    """Where the results go, and any files that are made from DICOM."""

    out: Path
    overwrite: bool
    dry_run: bool
    keep_converted: Path | None


def _write(scans: Iterable[Scan], journal: Journal) -> None:
    for scan in scans:
        if not scan.path.exists():
            scan.write(journal.redact)


def _discovered(
    request: Request, to: Destination, scratch: Path, journal: Journal
) -> tuple[Discovery, dict[str, Scan]]:
    """The Jobs, and what stands for the scanner's files. Only those that something reads are written."""
    names, outputs = request.inputs.images, [to.out, *filter(None, [to.keep_converted])]
    examinations = find_examinations(names, outputs, scratch, request.hints.volumes, journal)
    if not examinations:
        passed = "".join(f" {each.message}" for each in journal.findings)
        raise PerkError(f"{listing(names)}: no DICOM or NIfTI image is here.{passed} Give the scanner's export.")
    scans = {label: scan for examination in examinations for label, scan in examination.scans.items()}
    if request.config or request.model:
        _write(scans.values(), journal)
    return make_jobs(examinations, request, journal), scans


def _ask(found: Discovery, journal: Journal) -> None:
    """Each question once, though several sets may have it."""
    asking = [each for each in found.refusals if each.guidance]
    for alike in grouped(asking, lambda each: (each.cause.split(": ", 1)[-1], each.guidance)):
        aimed = " Where sets differ, aim each value, as in --set 5,6:KEY=VALUE." if len(asking) > 1 else ""
        journal.report(finding("setting-needed", alike[0].cause, alike[0].guidance + aimed))


def _table(found: Discovery, journal: Journal) -> str:
    def shown(text: str) -> str:
        return as_plain_text(journal.redact(tailored(text, journal.flags)))

    rows = [
        (exam, shown(series), shown(description)[:_WIDEST_DESCRIPTION], images, kind, shown(use))
        for exam, series, description, images, kind, use in found.rows
    ]
    return aligned(HEADINGS, rows)


def _keep(scratch: Path, target: Path) -> None:
    for path in scratch.glob("exam*/*"):
        with replacing(target / path.relative_to(scratch)) as temporary:
            shutil.copyfile(path, temporary)


def _run(task: Task, scans: dict[str, Scan], to: Destination, journal: Journal) -> tuple[str, str, str]:
    """Run a task, and give its row of the closing table."""
    journal.note(f"mapping {task.name}")
    inputs = task.job.inputs
    try:
        _write((scans[name] for name in (*inputs.images, inputs.kappa, *inputs.kappa_scans) if name in scans), journal)
    except PerkError as error:
        return task.name, "failed", journal.redact(str(error))
    if to.overwrite and task.record.is_file() and is_of_other_images(task.record, image_digests(task.job)):
        place = set_aside(task.record, to.out)
        journal.report(finding("superseded", f"{task.record.parent}: a fit of other images. It is moved to {place}."))
    outcome = run_task(task)
    outcome.tell(journal)
    detail = outcome.detail if outcome.state == "failed" else ", ".join(task.job.protocol.latent)
    codes = dict.fromkeys(each.code for each in outcome.findings if each.level == WARNING)
    return task.name, outcome.state, detail + (f"; warnings: {listing(codes)}" if codes else "")


def _clear_superseded(tasks: list[Task], made: list[Path], to: Destination, journal: Journal) -> None:
    earlier = sorted(set(to.out.glob(f"*/{RECORD}")) - {task.record for task in tasks})
    for record in superseded(earlier, made):
        cause = f"{record.parent}: an earlier fit of images that are now in another folder"
        if to.overwrite:
            journal.report(finding("superseded", f"{cause}. It is moved to {set_aside(record, to.out)}."))
        else:
            journal.report(finding("older-results", f"{cause}.", "To have it moved aside, pass --overwrite."))


def _map_all(found: Discovery, scans: dict[str, Scan], to: Destination, show: Show, journal: Journal) -> None:
    if not found.jobs[0].options.report:
        journal.report(finding("no-page", "there will be no report."))
    layout = Folder(to.out, to.overwrite)
    tasks = [Task(job.label.name, job, layout, journal.flags, journal.redact) for job in found.jobs]
    rows = [_run(task, scans, to, journal) for task in tasks]
    made = [task.record for task, (_, state, _) in zip(tasks, rows, strict=True) if state == "done"]
    _clear_superseded(tasks, made, to, journal)
    for each in (each for each in found.refusals if each.is_fault):
        cause = as_plain_text(journal.redact(tailored(each.cause, journal.flags)))
        rows.append((journal.redact(each.label.bids_name or each.label.examination), "failed", cause))
    show("\n" + aligned((f"in {journal.redact(str(to.out))}", "state", "maps"), rows))
    failed = sum(state == "failed" for _, state, _ in rows)
    if failed:
        raise PerkError(f"{failed} of {len(rows)} sets failed: see the table.")


def _map_files(request: Request, to: Destination, scratch: Path, show: Show, journal: Journal) -> None:
    found, scans = _discovered(request, to, scratch, journal)
    show(_table(found, journal))
    _ask(found, journal)
    if to.keep_converted and not to.dry_run:
        _write(scans.values(), journal)
        _keep(scratch, to.keep_converted)
    if not found.jobs:
        raise PerkError("no set of these scans can be fitted. The table says why for each.")
    if not to.dry_run:
        _map_all(found, scans, to, show, journal)
        return
    for each in (each for job in found.jobs for each in job.findings if each.code in _OF_THE_FILES):
        journal.report(each)


def map_files(request: Request, to: Destination, show: Show, journal: Journal) -> None:
    """Sort the files, `show` what becomes of each series, and map every set."""
    if to.keep_converted and not to.overwrite and next(to.keep_converted.glob("exam*"), None):
        raise PerkError(f"{to.keep_converted}: converted files are already there. Pass --overwrite.")
    request = replace(request, options=replace(request.options, report=has_extra("report")))
    with tempfile.TemporaryDirectory(prefix="perk-") as scratch:
        try:
            _map_files(request, to, Path(scratch), show, journal)
        except (PerkError, OSError) as error:
            raise PerkError(journal.redact(str(error))) from None
