import os

import pytest

from perk_cli.runtime.grants import cpu_grants, memory_grants
from perk_cli.runtime.parallel import default_threads


def test_threads_follow_the_scheduler(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "nonsense")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert default_threads() == 6
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert default_threads() == 4


@pytest.mark.parametrize("name", ["NSLOTS", "NCPUS", "PBS_NP", "SLURM_CPUS_ON_NODE", "LSB_DJOB_NUMPROC"])
def test_every_schedulers_grant(monkeypatch, name):
    monkeypatch.setenv(name, "1")
    assert default_threads() == 1


@pytest.mark.parametrize(
    "files",
    [
        {"/proc": "0::/job/step", "job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
        | {"job/memory.max": "5000", "job/step/memory.max": "max"},
        {"/proc": "4:memory:/job\n3:cpu,cpuacct:/job\n1:name=systemd:/", "memory/job/memory.limit_in_bytes": "5000"}
        | {"cpu,cpuacct/job/cpu.cfs_quota_us": "250000", "cpu,cpuacct/job/cpu.cfs_period_us": "100000"}
        | {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
    ],
    ids=["v2", "v1"],
)
def test_control_groups(tmp_path, monkeypatch, files):
    monkeypatch.setattr(os, "environ", {})
    for name, text in files.items():
        path = tmp_path / ("proc/self/cgroup" if name == "/proc" else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert (cpu_grants(tmp_path), memory_grants(tmp_path)) == ([3], [5000])
