import os

from perk_cli.runtime.parallel import default_threads


def test_threads_follow_the_scheduler(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "nonsense")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert default_threads() == 6
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert default_threads() == 4
