"""Tasks on Dask workers, which share the study's file system."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any

from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Cluster
from perk_cli.study.queue import LOCAL_PORT, Queue
from perk_cli.study.task import Outcome, Task, run_task

_CONNECT_SECONDS = 15
"""A scheduler that is running answers far sooner, and a wrong address should not cost minutes."""
_POLL_SECONDS = 1
"""How long a dead job may go unnoticed while no task ends."""
_PATIENCE_SECONDS = 5
"""Workers that start at once connect within this, so only a real wait in the queue is told."""


def _own_scheduler(cluster: Cluster, threads: int, stack: ExitStack) -> tuple[Any, Callable[[int], None]]:
    """A scheduler in this process, and a function that keeps enough jobs in the queue for a number of tasks."""
    from distributed import Scheduler, SchedulerPlugin, SpecCluster

    class Roll(SchedulerPlugin):
        def add_worker(self, scheduler: Any, worker: str) -> None:
            ever.add(str(scheduler.workers[worker].name))

    ever: set[str] = set()
    jobs = Queue(cluster, threads)
    options = {"interface": cluster.interface, "port": 0, "dashboard": False, "dashboard_address": LOCAL_PORT}
    specification = {"cls": Scheduler, "options": options | {"plugins": [Roll()]}}
    own = stack.enter_context(SpecCluster(scheduler=specification, silence_logs=logging.CRITICAL))
    stack.callback(jobs.close)

    def keep(tasks: int) -> None:
        before = set(ever)  # a worker that joins between these two lines must not look as if it had left
        connected = {str(worker.name) for worker in list(own.scheduler.workers.values())}
        jobs.keep(min(cluster.jobs, tasks), own.scheduler_address, connected, before)

    return own, keep


def _outcomes(
    client: Any, keep: Callable[[int], None] | None, tasks: list[Task], journal: Journal
) -> Iterator[Outcome]:
    finished: SimpleQueue[Any] = SimpleQueue()
    pending = {client.submit(run_task, task, pure=False): task for task in tasks}
    for future in pending:
        future.add_done_callback(finished.put)
    idle = 0
    while pending:
        if keep:
            keep(len(pending))
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except Empty:
            idle = 0 if client.nthreads() else idle + _POLL_SECONDS
            if idle == _PATIENCE_SECONDS:
                journal.note(f"waiting for workers, with {len(pending)} scans to go")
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
            scheduler, keep = cluster.scheduler, None
            if not scheduler:
                scheduler, keep = _own_scheduler(cluster, tasks[0].job.options.threads, stack)
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            yield from _outcomes(stack.enter_context(client), keep, tasks, journal)
    except (OSError, ValueError, RuntimeError) as error:
        raise PerkError(
            f"{cluster.scheduler or cluster.system}: no workers to be had ({' '.join(str(error).split())[-300:]}). "
            "Check the address or the queue's settings, and run again; what is complete is skipped."
        ) from error
