"""Dask workers as jobs in a queue: submitted, watched and cancelled.

dask-jobqueue writes the scripts. Its own cluster cannot tell a job that waits from one that died before its worker
connected, so the queue is asked here.
"""

import re
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from typing import Any

from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.options import Cluster

LOCAL_PORT = "127.0.0.1:0"
"""Dask always opens an HTTP port. This keeps it off every network."""
_ASK = {"slurm": ("squeue", "--noheader", "--jobs"), "pbs": ("qstat",), "sge": ("qstat", "-j")}
_UNKNOWN_JOB = re.compile(r"invalid job id|unknown job|do not exist|has finished", re.IGNORECASE)
_FIRST_ASKED_SECONDS, _LAST_ASKED_SECONDS = 2.0, 60.0
"""The pause between questions about a job grows from the first to the last. Shorter pauses load a shared scheduler, and
longer ones are slow to notice a dead job."""
_MOST_DEATHS = 3
"""One or two jobs may die of a bad node, but three in a row suggest the settings. More would only wait in the queue
again."""


def _queue_system(cluster: Cluster, threads: int) -> tuple[Any, dict[str, Any]]:
    """dask-jobqueue's class of job, and settings that give each job one task at a time on `threads` CPUs."""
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
        "nanny": False,  # a worker that dies ends its job, which is then submitted again
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", LOCAL_PORT],
    }
    return getattr(dask_jobqueue, f"{cluster.system.upper()}Cluster").job_cls, settings | own[cluster.system]


def job_script(cluster: Cluster, threads: int, scheduler: str = "tcp://SCHEDULER:PORT", name: str = "perk") -> str:
    """The script that each worker's job runs."""
    kind, settings = _queue_system(cluster, threads)
    return str(kind(scheduler=scheduler, name=name, **settings).job_script())


def _run(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


@dataclass
class _Job:
    number: str
    asked_at: float
    pause: float = _FIRST_ASKED_SECONDS
    """The queue is asked less and less often, to spare it."""


class Queue:
    """The jobs of one run, by their workers' names."""

    def __init__(self, cluster: Cluster, threads: int) -> None:
        self._cluster, self._threads = cluster, threads
        self._kind = _queue_system(cluster, threads)[0]
        self._jobs: dict[str, _Job] = {}
        self._submitted = self._deaths = 0
        if not shutil.which(self._kind.submit_command):
            raise PerkError(
                f"--cluster {cluster.system}: there is no {self._kind.submit_command} here. "
                "Run on a node that can submit jobs."
            )

    def _submit(self, scheduler: str) -> None:
        self._submitted += 1
        name = f"perk-{self._submitted}"
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as script:
            script.write(job_script(self._cluster, self._threads, scheduler, name))
            script.flush()
            done = _run(self._kind.submit_command, script.name)
        number = re.search(r"\d+", done.stdout.strip().rsplit("\n")[-1])
        if done.returncode or not number:
            raise RuntimeError(f"{self._kind.submit_command} said: {done.stderr or done.stdout}")
        self._jobs[name] = _Job(number[0], time.monotonic())

    def _has_left(self, job: _Job) -> bool:
        """Whether the queue says so. If it does not answer, the job is taken to be waiting."""
        if time.monotonic() - job.asked_at < job.pause:
            return False
        job.asked_at, job.pause = time.monotonic(), min(1.5 * job.pause, _LAST_ASKED_SECONDS)
        done = _run(*_ASK[str(self._cluster.system)], job.number)
        if done.returncode:
            return bool(_UNKNOWN_JOB.search(done.stdout + done.stderr))
        return not done.stdout.strip() or bool(re.search(r" [CF] +\S+\s*$", done.stdout))  # Torque lists ended jobs

    def keep(self, wanted: int, scheduler: str, connected: set[str], ever: set[str]) -> None:
        """Keep `wanted` jobs in the queue. Workers are `connected` now, or have `ever` been.

        Several jobs in a row that end before they connect, while no worker runs, end the run.
        """
        for name, job in list(self._jobs.items()):
            if name in connected:
                self._deaths = 0
            elif name in ever or self._has_left(job):
                self._deaths += name not in ever
                _run(self._kind.cancel_command, self._jobs.pop(name).number)
        if self._deaths >= _MOST_DEATHS:
            raise RuntimeError(
                f"{self._deaths} jobs ended before their workers connected; their logs say why, and the usual causes "
                "are the interface, the walltime, and a Python that the nodes cannot see"
            )
        while len(self._jobs) < wanted:
            self._submit(scheduler)

    def close(self) -> None:
        """Cancel every job."""
        for job in self._jobs.values():
            _run(self._kind.cancel_command, job.number)
