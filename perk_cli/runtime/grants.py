"""What the scheduler and the control groups allow this process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CPU_VARIABLES = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
    "NSLOTS",  # Grid Engine
    *("NCPUS", "PBS_NP", "PBS_NUM_PPN"),  # PBS and Torque
    "LSB_DJOB_NUMPROC",  # LSF
    "OMP_NUM_THREADS",
)


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control groups and their parents, in version 1 or 2."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top = root / "sys/fs/cgroup" / controllers
                yield from (top / folder.relative_to("/") for folder in (Path(own), *Path(own).parents))


def _numbers(*files: Path) -> list[int]:
    """The numbers in some files; none if a file is missing or sets no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for file in files for word in file.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def cpu_grants(root: Path = Path("/")) -> list[int]:
    """Every limit on the number of CPUs that the environment or a control group sets."""
    values = (os.environ.get(name, "").split(",")[0].strip() for name in _CPU_VARIABLES)
    limits = [int(value) for value in values if value.isdecimal() and int(value) > 0]
    for group in _groups("cpu", root):
        share = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(share) == 2:
            limits.append(math.ceil(share[0] / share[1]))
    return limits


def memory_grants(root: Path = Path("/")) -> list[int]:
    """Every limit in bytes that a control group sets."""
    files = (group / name for group in _groups("memory", root) for name in ("memory.max", "memory.limit_in_bytes"))
    return [limit for file in files for limit in _numbers(file)]
