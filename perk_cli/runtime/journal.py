"""What one run says: notices, warnings, stage timings and progress."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger("perk")


@dataclass
class Journal:
    """Logs as it goes, and keeps warnings and timings for the run's record.

    Unless `chatty` it logs only warnings, and if `muted` nothing.
    """

    chatty: bool = True
    muted: bool = False
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    def note(self, message: str) -> None:
        """Say something that needs no action."""
        if self.chatty and not self.muted:
            log.info("%s", message)

    def warn(self, message: str) -> None:
        """Say something that may spoil the result, and keep it for the record."""
        self.warnings.append(message)
        if not self.muted:
            log.warning("%s", message)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the block, under `name`."""
        start = time.perf_counter()
        yield
        spent = time.perf_counter() - start
        self.seconds[name] = round(self.seconds.get(name, 0.0) + spent, 4)
        self.note(f"{name}: {spent:.2f} s")

    def progress(self, items: Iterable[T], total: int, label: str) -> Iterable[T]:
        """`items`, with a progress bar if the log goes to a terminal."""
        if not (self.chatty and log.isEnabledFor(logging.INFO) and sys.stderr.isatty()):
            return items
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # its thread would rule out forking
        return tqdm(items, total=total, desc=label, leave=False, delay=0.2)
