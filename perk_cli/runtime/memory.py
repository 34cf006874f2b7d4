"""How much memory there is, and how much was used."""

import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.grants import memory_grants


def memory_limit() -> int:
    """The least of the machine's memory, the process's address space and its control group's limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(space)
    return min(limits + memory_grants())


def require_memory(name: object, needed: float, remedy: str) -> None:
    """Refuse work on `name` that needs more bytes than there are."""
    if needed > (limit := memory_limit()):
        raise PerkError(
            f"{name}: this needs {needed / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB. {remedy}"
        )


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # On Linux, getrusage would count the parent's size at the time of the fork.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
