"""`perk map`: from a scanner's files to checked maps, by the steps of `perk init` and `perk estimate`."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from perk_cli.checks.headers import checked_lineup
from perk_cli.discover.examinations import find_examinations
from perk_cli.discover.proposal import checked_hints
from perk_cli.discover.proposal_text import protocol_yaml
from perk_cli.discover.scan_sets import ScanSet, series_rows, sort_examination
from perk_cli.files.atomic import replacing
from perk_cli.files.text import aligned
from perk_cli.load.b1_scans import KappaMethod, measure_into
from perk_cli.mapping.budget import budget
from perk_cli.mapping.folder import map_to_folder
from perk_cli.mapping.method import Method
from perk_cli.mapping.run import surveyed
from perk_cli.runtime.catalogue import WARNING
from perk_cli.runtime.errors import PerkError, has_extra, listing
from perk_cli.runtime.findings import finding, tailored
from perk_cli.runtime.journal import Journal, log
from perk_cli.runtime.options import AUTO, FitOptions, Hints, Inputs, Output
from perk_cli.runtime.privacy import as_plain_text

_HEADINGS = ("exam", "series", "description", "images", "what it is", "used for")


@dataclass(frozen=True)
class Request:
    """`inputs` holds the files and folders, and what applies to every set."""

    inputs: Inputs
    hints: Hints
    options: FitOptions
    output: Output
    dry_run: bool
    no_register: bool
    keep_converted: Path | None


def _with_kappa(each: ScanSet, inputs: Inputs, scratch: Path, journal: Journal) -> Inputs:
    if "kappa" not in each.proposal.protocol.known:
        return replace(inputs, kappa=None, kappa_scale=None, kappa_offset=None)
    if inputs.kappa:
        return inputs
    if each.kappa is None:
        cause = "no B1 map was found, so the nominal flip angles are used, and T1 may be biased."
        journal.report(finding("no-kappa", cause, "If you have one, pass --kappa."))
        return replace(inputs, kappa="1", kappa_scale=None, kappa_offset=None)
    labels = tuple(series.label for series in each.kappa.files)
    if each.kappa.method is None:
        return replace(inputs, kappa=labels[0])
    path = scratch / f"{each.name}_{each.kappa.method}.nii"
    measured = measure_into(path, KappaMethod(each.kappa.method), labels, journal)
    return replace(inputs, kappa=measured, kappa_scale=None, kappa_offset=None)


def _has_moved(method: Method, inputs: Inputs, options: FitOptions, scratch: Path) -> bool:
    quiet = Journal(muted=True)
    lineup = checked_lineup(method.protocol, inputs, quiet)
    with surveyed(lineup, budget(lineup, options, "nii.gz"), scratch, quiet):
        return any(each.code == "motion" for each in quiet.findings)


def _map_set(each: ScanSet, request: Request, scratch: Path, journal: Journal) -> None:
    reasons = [journal.redact(reason) for reason in each.proposal.reasons]
    folder, text = request.output.out / each.name, protocol_yaml(replace(each.proposal, reasons=reasons))
    for found in each.proposal.findings:
        journal.report(found)
    inputs = replace(request.inputs, images=each.proposal.files, mask=request.inputs.mask or AUTO)
    inputs = _with_kappa(each, inputs, scratch, journal)
    method = Method(each.proposal.protocol, scratch / "protocol.yaml")
    if not (request.no_register or inputs.registers) and has_extra("register"):
        inputs = replace(inputs, register=_has_moved(method, inputs, request.options, scratch))

    def revise(record: dict[str, Any]) -> dict[str, Any]:
        named = {key: record[key] for key in ("command", "model", "images", "known", "mask")}
        return record | journal.redact.within(named) | {"name": journal.redact(each.subject)}

    lineup = checked_lineup(method.protocol, inputs, journal)
    map_to_folder(
        method, lineup, request.options, replace(request.output, out=folder), journal, {"protocol.yaml": text}, revise
    )
    if request.options.report:
        from perk_cli.report.page import write_report

        write_report(folder, None, None, None, True, journal)


def _outcome(each: ScanSet, request: Request, scratch: Path, journal: Journal) -> tuple[str, str, str]:
    """Never raises, whatever is wrong with this set: the others must go on."""
    own = Journal(muted=True, flags=journal.flags, redact=journal.redact)
    journal.note(f"mapping {each.name}")
    try:
        _map_set(each, request, scratch, own)
        state, detail = "done", ", ".join(each.proposal.protocol.latent)
    except Exception as error:
        cause = str(error) if isinstance(error, PerkError) else f"{type(error).__name__}: {error}"
        state, detail = "failed", as_plain_text(journal.redact(tailored(cause, journal.flags)))
    for found in own.findings:
        journal.report(replace(found, message=f"{each.name}: {found.message}"))
    if state == "failed":
        log.error("%s: %s", each.name, detail)
    codes = dict.fromkeys(found.code for found in own.findings if found.level == WARNING)
    return each.name, state, detail + (f"; warnings: {listing(codes)}" if codes else "")


def _require_one_examination(request: Request, sets: list[ScanSet]) -> None:
    """A file that the user names belongs to one person."""
    files = [name for name in (request.inputs.kappa, request.inputs.mask) if name and Path(name).exists()]
    if files and len({each.examination for each in sets}) > 1:
        raise PerkError(
            f"{files[0]}: it cannot serve several examinations. Map one at a time, or give a B1 map as a number."
        )


def _sorted(request: Request, scratch: Path, show: Callable[[str], None], journal: Journal) -> list[ScanSet]:
    """Find and sort the files, and show the table."""
    inputs, skipped = request.inputs, [request.output.out, *filter(None, [request.keep_converted])]
    examinations = find_examinations(inputs.images, skipped, scratch, request.hints.volumes, journal)
    if not examinations:
        raise PerkError(f"{listing(inputs.images)}: no DICOM or NIfTI image is here. Give the scanner's export.")
    sets: list[ScanSet] = []
    rows = []
    for examination in examinations:
        own, unused = sort_examination(examination, request.hints, [each.name for each in sets], journal.redact)
        sets += own
        rows += series_rows(examination, own, unused)
    cells = [[as_plain_text(journal.redact(tailored(cell, journal.flags))) for cell in row] for row in rows]
    show(aligned(_HEADINGS, [[*row[:2], row[2][:40], *row[3:]] for row in cells]))
    return sets


def _keep(scratch: Path, target: Path) -> None:
    for path in scratch.glob("exam*/*"):
        with replacing(target / path.relative_to(scratch)) as temporary:
            shutil.copyfile(path, temporary)


def map_files(request: Request, show: Callable[[str], None], journal: Journal) -> None:
    """Sort the files, `show` what becomes of each series, and map every set."""
    request = replace(request, hints=checked_hints(replace(request.hints, has_kappa=bool(request.inputs.kappa))))
    if request.keep_converted and not request.output.overwrite and next(request.keep_converted.glob("exam*"), None):
        raise PerkError(f"{request.keep_converted}: converted files are already there. Pass --overwrite.")
    with tempfile.TemporaryDirectory(prefix="perk-") as name:
        scratch = Path(name)
        try:
            sets = _sorted(request, scratch, show, journal)
            _require_one_examination(request, sets)
        except (PerkError, OSError) as error:
            raise PerkError(journal.redact(str(error))) from None
        if request.keep_converted and not request.dry_run:
            _keep(scratch, request.keep_converted)
        if not sets:
            raise PerkError("no set of these scans can be fitted. The table says why for each.")
        if request.dry_run:
            return
        if not has_extra("report"):
            journal.report(finding("no-page", "there will be no report."))
        request = replace(request, options=replace(request.options, report=has_extra("report")))
        outcomes = [_outcome(each, request, scratch, journal) for each in sets]
    show("\n" + aligned((f"in {journal.redact(str(request.output.out))}", "state", "maps"), outcomes))
    if failed := sum(state == "failed" for _, state, _ in outcomes):
        raise PerkError(f"{failed} of {len(outcomes)} sets failed: see the table.")
