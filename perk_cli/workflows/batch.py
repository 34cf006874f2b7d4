"""The participant level: plan a task for each collection, train once for each protocol, and run them."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from statistics import multimode

from perk_cli import __version__
from perk_cli.discover.bids import FAMILIES, FIRST_FAMILIES, bids_collections
from perk_cli.discover.collection import Collection
from perk_cli.discover.manifest import manifest_collections
from perk_cli.discover.proposal import propose
from perk_cli.estimators.protocol import Protocol
from perk_cli.files.atomic import json_text, replace_text, replacing
from perk_cli.files.bids_outputs import failure_path
from perk_cli.files.model_file import digest, model_bytes, read_model
from perk_cli.files.protocol_file import prior_files
from perk_cli.files.text import aligned
from perk_cli.load.matching import match_images
from perk_cli.load.opening import open_for
from perk_cli.mapping.method import Method, open_method
from perk_cli.mapping.training import needs_images, train_model
from perk_cli.runtime.errors import PerkError, about, listing, require_extra
from perk_cli.runtime.findings import finding, tailored
from perk_cli.runtime.journal import Journal, log
from perk_cli.runtime.options import Cluster, FitOptions, Inputs, Study
from perk_cli.study.cluster import run_on_dask
from perk_cli.study.dataset import check_output, describe_dataset
from perk_cli.study.queue import job_script
from perk_cli.study.task import Outcome, Task, run_task


def _suits(protocol: Protocol, collection: Collection, study: Study) -> bool:
    silent, inputs = (
        Journal(muted=True),
        Inputs(collection.images, ignore_sidecars=study.ignore_sidecars, volumes=study.hints.volumes),
    )
    try:
        return bool(match_images(protocol.images, open_for(protocol, inputs, [], silent), silent))
    except PerkError:
        return False


def _collections(study: Study, method: Method | None, journal: Journal) -> list[Collection]:
    if not study.bids_dir.exists():
        raise PerkError(f"{study.bids_dir}: no such folder or file. Give a BIDS dataset, or a TSV manifest.")
    if not study.bids_dir.is_dir():
        return manifest_collections(study)
    found, empty = bids_collections(study)
    if empty and not found and not study.shard:
        raise PerkError(
            f"{study.bids_dir}: no {listing(FAMILIES, 20)} image for {listing(empty)}. For other names, use a manifest."
        )
    if empty:
        journal.report(finding("no-images", f"no relaxometry image for subject {listing(empty)}."))
    families = {collection.family for collection in found}
    if method and len(families) > 1:  # a given protocol is for the kinds of collection that it fits somewhere
        fitting = {f for f in families if any(_suits(method.protocol, c, study) for c in found if c.family == f)}
        if fitting and fitting != families:
            journal.note(
                f"leaving out the {listing(sorted(families - fitting))} collections: "
                f"{method.path} does not describe them"
            )
            found = [collection for collection in found if collection.family in fitting]
    return found


def _key(protocol: Protocol) -> str:
    maps = [(str(path), path.stat().st_mtime_ns) for path in prior_files(protocol)]
    return digest(json.dumps([__version__, protocol.as_data(), maps]).encode())[:16]


def _plan(
    study: Study, options: FitOptions, journal: Journal
) -> tuple[list[Task], list[Outcome], dict[Path, Protocol]]:
    """The tasks to run, the outcomes that are settled already, and the models that the tasks need."""
    method = open_method(study.model, study.config, journal) if study.model or study.config else None
    study = replace(
        study,
        bids_dir=study.bids_dir.absolute(),
        out_dir=study.out_dir.absolute(),
        config=method.path.absolute() if method else None,
    )
    collections = _collections(study, method, journal)
    scaled = ["TB1TFL", "TB1RFM"]
    if not any(next(study.bids_dir.glob(f"sub-*/**/*_{kind}.nii*"), None) for kind in scaled):
        scaled = ["TB1map"]
    tasks, settled, models = [], [], {}
    has_first_families = any(collection.family in FIRST_FAMILIES for collection in collections)
    sizes: dict[str, list[int]] = defaultdict(list)
    images: dict[str, int] = {}
    for collection in collections:
        try:
            if method:
                protocol, found = method.protocol, []
            else:
                readable = bool(collection.kappa and (study.kappa_scale or collection.kappa_kind != "TB1TFL"))
                proposal = propose(
                    collection.images,
                    replace(study.hints, has_kappa=readable, any_grid=study.register or bool(study.register_to)),
                )
                protocol, found = proposal.protocol, proposal.findings
                collection = replace(collection, images=proposal.files)
            images[collection.name] = len(protocol.images)
            sizes[collection.family].append(len(protocol.images))
            key = (method and method.sha256) or _key(protocol)
            model = study.model.absolute() if study.model else None
            if not model and not needs_images(protocol):
                model = study.out_dir / "code" / "models" / f"{key}.h5"
            task = Task(
                study,
                options,
                collection,
                model,
                key,
                study.kappa_scale if collection.kappa_kind in scaled else None,
                tuple(found),
                journal.flags,
            )
            if not study.overwrite and task.is_complete():
                settled.append(task.outcome("up to date"))
                continue
            tasks.append(task)
            if model and not study.model:
                models[model] = protocol
        except (PerkError, OSError) as error:
            if has_first_families and collection.family not in FIRST_FAMILIES:
                cause = f"{collection.name}: left out. {tailored(str(error), journal.flags)}"
                journal.report(finding("not-in-protocol", cause, ""))
                continue
            settled.append(Outcome(collection.name, collection.subject, "failed", tailored(str(error), journal.flags)))
    commonest = {family: max(multimode(counts)) for family, counts in sizes.items()}
    for index, task in enumerate(tasks):
        own, usual = images[task.collection.name], commonest[task.collection.family]
        if own < usual:
            few = finding("few-images", f"only {own} images, where other scans have {usual}.")
            tasks[index] = replace(task, findings=(*task.findings, few))
    return tasks, settled, models


def _ensure_model(path: Path, protocol: Protocol, threads: int, journal: Journal) -> None:
    """Shards that race here train the same model, and each puts it in place with one rename."""
    try:
        read_model(path)
    except PerkError:
        journal.note(f"training {path.name}, for {listing(image.name for image in protocol.images)}")
        with replacing(path) as temporary:
            temporary.write_bytes(model_bytes(train_model(protocol, None, threads, Journal(chatty=False))))


def _table(outcomes: Iterable[Outcome]) -> str:
    ordered = sorted(outcomes, key=lambda outcome: (outcome.state != "failed", outcome.name))
    rows = [(each.name, each.state, len(each.warnings), each.detail) for each in ordered]
    tally = ", ".join(f"{count} {state}" for state, count in Counter(each.state for each in ordered).items())
    return f"{aligned(('scan', 'state', 'warnings', 'detail'), rows)}\n{tally or 'nothing to do'}"


def run_study(study: Study, options: FitOptions, cluster: Cluster, journal: Journal) -> tuple[str, int]:
    """The summary table, and how many collections failed."""
    remote = cluster.scheduler or cluster.system
    if options.report:
        require_extra("report", "--report")
    if study.register or study.register_to:
        require_extra("register", "--register")
    if remote:
        require_extra("cluster", "Running on Dask")
    check_output(study)
    script = f"\n\nJob script:\n{job_script(cluster, options.threads)}" if cluster.system else ""
    tasks, outcomes, models = _plan(study, options, journal)
    if study.dry_run:
        for task in tasks:
            each = task.collection
            kappa = each.problem or f"κ from {each.kappa_kind}" if each.kappa or each.problem else "no κ map"
            outcomes.append(task.outcome("to do", f"{len(each.images)} files, {kappa}, protocol {task.protocol[:8]}"))
        return _table(outcomes) + script, sum(outcome.state == "failed" for outcome in outcomes)

    def settle(outcome: Outcome) -> None:
        for each in outcome.findings:
            journal.report(replace(each, message=f"{outcome.name}: {each.message}"))
        if outcome.state == "failed":
            log.error("%s: %s", outcome.name, outcome.detail)
            replace_text(
                failure_path(study.out_dir, outcome.name), json_text(asdict(outcome) | {"warnings": outcome.warnings})
            )
        else:
            failure_path(study.out_dir, outcome.name).unlink(missing_ok=True)
            journal.note(f"{outcome.name}: {outcome.state} {outcome.detail}".rstrip())

    describe_dataset(study)
    for path, protocol in models.items():
        try:
            with about(study.config or "the sidecars' protocol"):
                _ensure_model(path, protocol, options.threads, journal)
        except PerkError as error:
            outcomes += [
                task.outcome("failed", tailored(str(error), journal.flags)) for task in tasks if task.model == path
            ]
            tasks = [task for task in tasks if task.model != path]
    for outcome in outcomes:
        settle(outcome)
    for outcome in run_on_dask(tasks, cluster, journal) if remote and tasks else map(run_task, tasks):
        settle(outcome)
        outcomes.append(outcome)
    return _table(outcomes), sum(outcome.state == "failed" for outcome in outcomes)
