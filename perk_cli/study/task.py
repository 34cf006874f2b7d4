"""`perk batch`, for one collection: from its files to its BIDS outputs.

`study/` finds the collections and hands them out. A task is plain data, so any worker can run it.
"""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from perk_cli import __version__
from perk_cli.checks.headers import checked_lineup, is_t2_star
from perk_cli.discover.collection import Collection
from perk_cli.estimators.status import Status
from perk_cli.files.atomic import ResultSet, json_text
from perk_cli.files.bids_outputs import RECORD_SUFFIX, map_stem, source_uri
from perk_cli.files.images import companions, split_name
from perk_cli.files.model_file import digest
from perk_cli.files.nifti import write_nifti
from perk_cli.files.record import read_record, report_names
from perk_cli.files.sidecars import read_sidecar
from perk_cli.files.text import tsv
from perk_cli.load.b1_scans import KappaMethod, measure_into
from perk_cli.mapping.budget import budget
from perk_cli.mapping.method import Method, open_method
from perk_cli.mapping.run import closing_record, mapped_files
from perk_cli.mapping.voxels import float_maps
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.findings import Finding, finding, tailored
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import AUTO, FitOptions, Inputs, Study

_RAW_KAPPA = {"TB1AFI": "afi", "TB1DAM": "dam"}


@dataclass(frozen=True)
class Outcome:
    """`state` is done, up to date, failed or, in a dry run, to do."""

    name: str
    subject: str
    state: str
    detail: str = ""
    findings: list[Finding] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The text of each finding that may spoil the result."""
        return Journal(findings=self.findings).warnings


@dataclass(frozen=True)
class Task:
    """It has a `model`, or else the study's protocol is trained for its images. `protocol` identifies either."""

    study: Study
    options: FitOptions
    collection: Collection
    model: Path | None
    protocol: str
    kappa_scale: float | None
    findings: tuple[Finding, ...] = ()
    """What planning has found already."""
    flags: frozenset[str] | None = None

    @property
    def record(self) -> Path:
        """The path of its run's record."""
        return self.study.out_dir / self.collection.folder / f"{self.collection.name}{RECORD_SUFFIX}"

    def outcome(self, state: str, detail: str = "", findings: list[Finding] | None = None) -> Outcome:
        """An outcome under this task's name."""
        return Outcome(self.collection.name, self.collection.subject, state, detail, findings or [])

    def fingerprint(self) -> str:
        """Changes with any input's size or time, a sidecar's content, the protocol, an option or perk."""
        study, collection = self.study, self.collection
        parts: list[Any] = [
            __version__,
            self.protocol,
            self.kappa_scale,
            study.mask,
            study.smooth_kappa,
            study.sigma,
        ]
        parts += [
            study.ignore_sidecars,
            study.kappa_offset,
            study.afi_tr_ms,
            study.register,
            study.register_to,
            study.hints.volumes,
            self.options.uncertainty,
            self.options.rician,
            self.options.coils,
            self.options.rates,
            [n for n, _ in collection.known],
        ]
        for name in filter(
            None, (*collection.images, *collection.kappa, collection.mask, *dict(collection.known).values())
        ):
            path, dataset = split_name(name)
            parts += [path.name, dataset]
            if path.is_file():
                parts += [
                    path.stat().st_size,
                    path.stat().st_mtime_ns,
                    None if study.ignore_sidecars else read_sidecar(path).fields,
                ]
        return digest(json.dumps(parts).encode())

    def is_complete(self) -> bool:
        """Whether its results are there, whole, and made from today's inputs."""
        record = read_record(self.record)
        sizes = {self.record.with_name(name): size for name, size in record.get("sizes", {}).items()}
        whole = all(path.is_file() and path.stat().st_size == size for path, size in sizes.items())
        reported = not self.options.report or self.record.with_name(report_names(self.record.name)[0]).exists()
        allowed = not (self.options.strict and record.get("warnings"))
        return whole and reported and allowed and record.get("fingerprint") == self.fingerprint()


def _kappa(task: Task, method: Method, scratch: Path, journal: Journal) -> tuple[str | None, str]:
    """What to pass as --kappa, and how the sidecars describe it."""
    collection, protocol = task.collection, method.protocol
    if "kappa" not in protocol.known:
        if "kappa" not in protocol.constants:
            return None, "estimated" if "kappa" in protocol.latent else "not needed"
        if collection.kappa:
            journal.report(finding("unused-input", "fitted without its κ map: the protocol fixes κ."))
        return None, f"none: κ = {protocol.constants['kappa']:g}"
    if collection.problem:
        raise PerkError(collection.problem)
    if not collection.kappa:
        cause = f"fitted without κ: {collection.no_kappa}. The nominal flip angles are used, and T1 may be biased."
        journal.report(finding("no-kappa", cause))
        return "1", "none: κ = 1"
    if collection.kappa_kind not in _RAW_KAPPA:
        given = collection.kappa[0]
        return given, str(collection.kappa_kind) if Path(given).is_absolute() else f"none: κ = {given}"
    how = KappaMethod(_RAW_KAPPA[collection.kappa_kind], tr_ms=task.study.afi_tr_ms, smooth_mm=task.study.smooth_kappa)
    return measure_into(scratch / f"{collection.kappa_kind}.nii", how, collection.kappa, journal), collection.kappa_kind


def _map(task: Task, journal: Journal) -> None:
    study, collection, fingerprint = task.study, task.collection, task.fingerprint()
    method = open_method(task.model, study.config, journal)
    stems = {
        name: map_stem(collection.entities, name) for name in [*float_maps(method.protocol, task.options), "status"]
    }
    files = {name: f"{stem}.nii.gz" for name, stem in stems.items()}
    inputs_read = [file for name in (*collection.images, *collection.kappa) for file in companions(name)]
    results = ResultSet(task.record.parent, task.record.name)
    with results.open(files.values(), True, inputs_read, report_names(task.record.name)):
        kappa, correction = _kappa(task, method, results.scratch, journal)
        scale = task.kappa_scale if correction == collection.kappa_kind else None
        mask = collection.mask or study.mask
        inputs = Inputs(
            collection.images,
            kappa,
            mask,
            dict(collection.known),
            scale,
            ignore_sidecars=study.ignore_sidecars,
            sigma=study.sigma,
            kappa_offset=study.kappa_offset if scale else None,
            volumes=study.hints.volumes,
            register=study.register,
            register_to=study.register_to,
        )
        lineup = checked_lineup(method.protocol, inputs, journal)
        if is_t2_star(lineup):  # BIDS keeps T2map for the true T2
            stems |= {
                name: map_stem(collection.entities, name.replace("2", "2star"))
                for name in stems
                if name in ("T2", "T2_sd", "R2", "R2_sd")
            }
            files = {name: f"{stem}.nii.gz" for name, stem in stems.items()}
        allowed = budget(lineup, task.options, "nii.gz")
        used = [*dict.fromkeys(str(match.volume.source.path) for match in lineup.matches)]
        used += [name for name in collection.kappa if kappa not in (None, "1") and split_name(name)[0].exists()]
        with (
            mapped_files(method, lineup, allowed, results.scratch, journal) as (mapped, record),
            journal.stage("write"),
        ):
            common = {
                "Sources": [source_uri(study, name) for name in used],
                "SkullStripped": mask not in (None, AUTO),
                "EstimationAlgorithm": "PERK"
                + (", refined by least squares" if method.protocol.training.refine else ""),
                "EstimationReference": "Nataraj, Nielsen, Scott and Fessler, IEEE TMI 37(9), 2018",
                "B1Correction": correction,
                "Warnings": journal.warnings,
            }
            for name, values in mapped.maps.items():
                unit = record["units"].get(name)
                write_nifti(
                    results.path(files[name]),
                    lineup.grid,
                    [values],
                    True,
                    allowed.options.threads,
                    1e-3 if unit == "ms" else 1,
                )
                if unit:
                    record["units"][name] = "s" if unit == "ms" else unit
                results.write_text(
                    f"{stems[name]}.json",
                    json_text(({"Units": record["units"][name]} if unit else {}) | common),
                )
        results.write_text(
            f"{stems['status']}.tsv", tsv(("index", "name"), [(code.value, code.key) for code in Status])
        )
        record["summary"] = {n: v / 1000 if record["units"].get(n) == "s" else v for n, v in mapped.summary.items()}
        if collection.kappa_kind in _RAW_KAPPA and kappa:
            record["known"]["kappa"] = ", ".join(collection.kappa)
        record |= {
            "name": collection.name,
            "subject": collection.subject,
            "kappa_source": correction,
            "maps": files,
        }
        results.write_marker(record | {"fingerprint": fingerprint, "sizes": results.sizes()} | closing_record(journal))
    if task.options.report:
        from perk_cli.report.page import write_report

        write_report(task.record, None, None, None, True, journal)


def run_task(task: Task) -> Outcome:
    """Never raises, whatever is wrong with this subject: the others must go on."""
    journal, start = Journal(muted=True, flags=task.flags), time.perf_counter()
    for each in task.findings:
        journal.report(each)
    try:
        _map(task, journal)
    except Exception as error:
        cause = tailored(str(error), task.flags) if isinstance(error, PerkError) else f"{type(error).__name__}: {error}"
        return task.outcome("failed", cause, journal.findings)
    return task.outcome("done", f"{time.perf_counter() - start:.2f} s", journal.findings)
