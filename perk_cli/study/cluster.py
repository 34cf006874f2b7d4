"""Tasks on Dask workers, which share the study's file system."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any

from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Cluster
from perk_cli.workflows.batch import Outcome, Task, run_task

_CONNECT_SECONDS = 15
_POLL_SECONDS = 5


def _queue_system(cluster: Cluster, threads: int) -> tuple[Any, dict[str, Any]]:
    """dask-jobqueue's class, and settings that give each job one task at a time on `threads` CPUs."""
    import dask_jobqueue
    from dask.utils import parse_bytes

    try:
        megabytes = parse_bytes(cluster.job_memory) // 2**20
    except ValueError:
        megabytes = 0
    if megabytes < 200:
        raise PerkError(f"--job-memory {cluster.job_memory}: give a size of at least 200MB, such as 4GB.")
    for text in (cluster.queue, cluster.account, cluster.walltime, cluster.interface, *cluster.directives):
        if text and not text.isprintable():
            raise PerkError(f"{text!r}: a job script's setting must be one line of text.")
    own: dict[str, dict[str, Any]] = {
        "slurm": {"account": cluster.account, "job_cpu": threads},
        "pbs": {"account": cluster.account, "resource_spec": f"select=1:ncpus={threads}:mem={megabytes}MB"},
        "sge": {"project": cluster.account, "resource_spec": f"h_rss={megabytes}M"},
    }
    assert cluster.system
    settings = {
        "cores": 1,
        "processes": 1,
        "memory": cluster.job_memory,
        "queue": cluster.queue,
        "walltime": cluster.walltime,
    }
    settings |= {
        "job_name": "perk",
        "job_extra_directives": list(cluster.directives),
        "interface": cluster.interface,
    }
    return getattr(dask_jobqueue, f"{cluster.system.upper()}Cluster"), settings | own[cluster.system]


def job_script(cluster: Cluster, threads: int) -> str:
    """The script that each worker's job would run."""
    kind, settings = _queue_system(cluster, threads)
    return str(kind.job_cls(scheduler="tcp://SCHEDULER:PORT", name="perk", **settings).job_script())


def _start_workers(cluster: Cluster, threads: int, tasks: int, stack: ExitStack) -> Any:
    kind, settings = _queue_system(cluster, threads)
    submit = kind.job_cls.submit_command
    if not shutil.which(submit):
        raise PerkError(f"--cluster {cluster.system}: there is no {submit} here. Run on a node that can submit jobs.")
    queue = stack.enter_context(kind(scheduler_options={"dashboard_address": None}, **settings))
    for _ in range(min(cluster.jobs, tasks)):
        queue.worker_spec.update(queue.new_worker_spec())
    _submit_missing(queue)
    return queue


def _submit_missing(queue: Any) -> None:
    """Submit each job that is not yet, or no longer, in the queue.

    Dask's `scale` does this in the background, where a refusal is only logged and the run would wait for ever.
    """
    from distributed import Status

    try:
        queue.sync(queue._correct_state)
    finally:
        for job in queue.workers.values():
            if job.job_id is None:  # Dask will not close while a refused job looks as if it were starting
                job.status = Status.failed


def _outcomes(client: Any, queue: Any, tasks: list[Task], journal: Journal) -> Iterator[Outcome]:
    finished: SimpleQueue[Any] = SimpleQueue()
    pending = {client.submit(run_task, task, pure=False): task for task in tasks}
    for future in pending:
        future.add_done_callback(finished.put)
    told = False
    while pending:
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except Empty:
            if queue is not None:
                _submit_missing(queue)  # workers reach their walltime
            if (idle := not client.nthreads()) and not told:
                journal.note(f"waiting for workers, with {len(pending)} scans to go")
            told = idle
            continue
        task = pending.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = task.outcome("failed", f"lost on the cluster: {type(error).__name__}: {error}")
        yield outcome


def run_on_dask(tasks: list[Task], cluster: Cluster, journal: Journal) -> Iterator[Outcome]:
    """Outcomes as they come. Dask runs a lost worker's task again on another."""
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        with ExitStack() as stack:
            queue = None if cluster.scheduler else _start_workers(cluster, tasks[0].options.threads, len(tasks), stack)
            client = Client(cluster.scheduler or queue, timeout=_CONNECT_SECONDS, set_as_default=False)
            yield from _outcomes(stack.enter_context(client), queue, tasks, journal)
    except (OSError, ValueError, RuntimeError) as error:
        raise PerkError(
            f"{cluster.scheduler or cluster.system}: no workers to be had ({' '.join(str(error).split())[-300:]}). "
            "Check the address or the queue's settings, and run again; what is complete is skipped."
        ) from error
