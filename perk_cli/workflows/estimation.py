"""Map one scan from files: `perk estimate` and `perk vpm`, and each subject of a study."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from perk_cli import __version__
from perk_cli.errors import about, require_extra
from perk_cli.estimators.fitting import Estimator
from perk_cli.estimators.forward import SUBSPACE_ABOVE_IMAGES, build_forward
from perk_cli.estimators.model import Model
from perk_cli.estimators.settings import Config
from perk_cli.estimators.status import Status
from perk_cli.estimators.subspace import MAX_RANK
from perk_cli.files.atomic import ResultSet
from perk_cli.files.grid import Reorientation
from perk_cli.files.images import write_image
from perk_cli.files.model_file import digest, model_bytes, read_model
from perk_cli.files.protocol_file import locate, override, read_config
from perk_cli.files.source import Source
from perk_cli.files.stores import Storage
from perk_cli.journal import Journal
from perk_cli.memory import peak_bytes
from perk_cli.physics.fisher import require_identifiable
from perk_cli.workflows.budget import Budget, budget
from perk_cli.workflows.inputs.matching import describe
from perk_cli.workflows.inputs.plan import Plan, make_plan
from perk_cli.workflows.inputs.scan import Scan, load
from perk_cli.workflows.inputs.survey import Survey, survey
from perk_cli.workflows.inputs.trial import fittable
from perk_cli.workflows.mapping import Mapped, float_maps, map_scan
from perk_cli.workflows.options import Fitting, Inputs, Output
from perk_cli.workflows.training import prior_files, train_model

RECORD = "run.json"


def report_names(record: str) -> tuple[str, str]:
    """The page and the table that go with a run's record."""
    prefix = record.removesuffix(RECORD)
    return f"{prefix}report.html", f"{prefix}regions.tsv"


@dataclass(frozen=True)
class Method:
    """A stored model, a protocol to train from, or a protocol to search a grid of."""

    config: Config
    path: Path
    model: Model | None = None
    sha256: str | None = None
    grid_search: bool = False

    def estimator(self, scan: Scan, found: Survey, threads: int, journal: Journal) -> Estimator:
        with about(self.path):
            if not self.grid_search:
                return self.model or train_model(self.config, (scan, found), threads, journal)
            from perk_cli.estimators.vpm import GridSearch  # SciPy is slow to import

            with journal.stage("cluster"):
                require_identifiable(self.config, jointly=True)
                forward = build_forward(self.config, threads, journal)
                known = fittable(scan, found, 40_000)[1]
                return GridSearch(
                    forward, known if all(v.size for v in known.values()) else found.known, threads, journal
                )


def open_method(model: Path | None, config: Path | None, journal: Journal, seed: int | None = None) -> Method:
    if model:
        loaded, sha256 = read_model(model)
        return Method(loaded.config, model, loaded, sha256)
    assert config
    return Method(override(read_config(path := locate(config, journal)), "training", seed=seed), path)


def open_grid_search(config: Path, points: int | None, clusters: int | None, journal: Journal) -> Method:
    from perk_cli.estimators.vpm import grid_axes, over_grid

    method = open_method(None, config, journal)
    searched = over_grid(override(method.config, "vpm", points=points, clusters=clusters))
    with about(method.path):
        grid_axes(searched, len(searched.images) if len(searched.images) <= SUBSPACE_ABOVE_IMAGES else MAX_RANK)
    return Method(searched, method.path, grid_search=True)


@contextmanager
def _surveyed(plan: Plan, allowed: Budget, scratch: Path, journal: Journal) -> Iterator[tuple[Scan, Survey, Storage]]:
    threads = allowed.fitting.threads
    if allowed.on_disk:
        journal.note(f"working slab by slab through a scratch file, on {threads} threads")
    with closing(Storage(scratch if allowed.on_disk else None)) as storage:
        with journal.stage("read"):
            scan = load(plan, storage, threads)
        with journal.stage("survey"):
            found = survey(scan, plan.inputs, storage, threads, journal)
        yield scan, found, storage


@contextmanager
def mapped_files(
    method: Method, plan: Plan, allowed: Budget, scratch: Path, journal: Journal
) -> Iterator[tuple[Mapped, dict[str, Any]]]:
    """The maps, valid inside the block, and the run's record so far."""
    fitting = allowed.fitting
    with _surveyed(plan, allowed, scratch, journal) as (scan, found, storage):
        estimator = method.estimator(scan, found, fitting.threads, journal)
        mapped = map_scan(scan, found, estimator, fitting, storage, journal)
        config = estimator.forward.config
        sha256 = method.sha256 or (digest(model_bytes(estimator)) if isinstance(estimator, Model) else None)
        record = {
            "version": __version__,
            "command": ["perk", *sys.argv[1:]],
            "method": "vpm" if method.grid_search else "perk",
            "protocol": config.as_data(),
            "model": str(method.path),
            "model_hash": sha256,
            "images": {
                m.image.name: {
                    "file": m.volume.source.label,
                    "volume": m.volume.index,
                    "matched_by": m.by,
                    "gain": gain,
                }
                for m, gain in zip(plan.matches, plan.gains, strict=True)
            },
            "known": {name: scan.names[name] for name in scan.known},
            "mask": scan.names.get("mask"),
            "kappa_scale": scan.kappa_scale if "kappa" in scan.known else None,
            "sigma": mapped.sigma,
            "sigma_source": mapped.sigma_source,
            "rician": fitting.rician,
            "threads": fitting.threads,
            "units": {name: _unit(config, name) for name in mapped.maps if name != "status"},
            "status_codes": {code.key: code.value for code in Status},
            "counts": mapped.counts,
            "summary": mapped.summary,
        }
        yield mapped, record


def _unit(config: Config, name: str) -> str:
    name = name.removesuffix("_sd")
    return "arbitrary" if name in ("M0", "residual") else config.unit(name) or "ratio"


def closing_record(journal: Journal) -> dict[str, Any]:
    return {
        "warnings": journal.warnings,
        "seconds": journal.seconds,
        "peak_memory_mb": round(peak_bytes() / 1e6),
    }


def estimate_to_folder(method: Method, inputs: Inputs, fitting: Fitting, output: Output, journal: Journal) -> None:
    if fitting.report:
        require_extra("report", "--report")
    plan = make_plan(method.config, inputs, journal)
    form = output.format or plan.reference.format
    allowed = budget(plan, fitting, form)
    files = {name: f"{name}.{form}" for name in [*float_maps(method.config, fitting), "status"]}
    planned = [*files.values(), *(report_names(RECORD)[:1] if fitting.report else ())]
    protected = [*plan.files, method.path, *prior_files(method.config)]
    with (
        ResultSet(output.out, RECORD).open(planned, output.overwrite, protected, report_names(RECORD)) as results,
        mapped_files(method, plan, allowed, results.scratch, journal) as (mapped, record),
    ):
        with journal.stage("write"):
            for name, values in mapped.maps.items():
                unit = record["units"].get(name, "")
                write_image(results.path(files[name]), form, plan.grid, name, values, allowed.fitting.threads, unit)
        results.write_marker(record | {"maps": files} | closing_record(journal))
    journal.note(f"wrote {', '.join(files.values())} and {RECORD} in {output.out}")
    if fitting.report:
        from perk_cli.workflows.report.page import write_report

        write_report(output.out, None, None, None, True, journal)


def dry_run(method: Method, inputs: Inputs, fitting: Fitting, output: Output) -> str:
    """What a run would do. The images are read, since κ's scale is judged over the object."""
    plan = make_plan(method.config, inputs, Journal(chatty=False))
    allowed = budget(plan, fitting, form := output.format or plan.reference.format)
    with _surveyed(plan, allowed, Path(tempfile.gettempdir()), Journal(chatty=False)) as (scan, found, _):
        lines = ["Images:", *(f"  {line}" for line in describe(plan.matches)), "Grids:"]
    for source in dict.fromkeys([*plan.turns, *(s for s in plan.known.values() if isinstance(s, Source))]):
        turn = plan.turns.get(source)
        how = "resampled" if turn is None else "as stored" if turn == Reorientation() else "axes reordered"
        lines.append(f"  {source.label}: {source.grid} ({how})")
    if "kappa" in scan.known:
        lines.append(
            f"κ: {scan.names['kappa']}, scale {scan.kappa_scale:g}, median {found.median('kappa'):.3f} over the object"
        )
    lines.append(
        f"Noise: σ = {found.sigma:.4g} ({found.sigma_source})"
        if found.sigma
        else "Noise: no background; σ needs the fit"
    )
    lines.append(f"Memory: about {allowed.bytes / 1e6:,.0f} MB" + (", slab by slab" if allowed.on_disk else ""))
    return "\n".join([*lines, f"Output: {form} in {output.out}. Nothing was fitted or written."])
