"""Blocks of work on forked processes, for work that threads cannot share out.

Refinement is hundreds of short array calls, and threads spend their gain handing Python's lock over
between them. Forked workers read the parent's arrays in place, and write to memory that is mapped as
shared. A process pool would pickle each block, and its idle workers would outlive a killed parent.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import BinaryIO, NoReturn, TypeVar

from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map, single_blas, spans

T = TypeVar("T")
R = TypeVar("R")
_MOST_TICKETS = 2048  # two bytes each, so that they fit the smallest pipe


def can_fork() -> bool:
    """Only where it is safe: on Linux, with no other Python thread that could hold a lock."""
    return sys.platform == "linux" and threading.active_count() == 1


def _serve(work: Callable[[T], R], lots: list[Sequence[T]], tickets: int) -> Iterator[R]:
    while ticket := os.read(tickets, 2):
        yield from map(work, lots[int.from_bytes(ticket)])


def _child(results: Iterator[R], parent: int, reply: int) -> NoReturn:
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        answer: list[R] | Exception = []
        try:
            answer = [result if os.getppid() == parent else os._exit(1) for result in results]
        except Exception as error:
            answer = error
        with os.fdopen(reply, "wb") as stream:
            pickle.dump(answer, stream)
    finally:
        os._exit(0)


def _reap(child: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def unordered_map(
    work: Callable[[T], R], items: Sequence[T], workers: int, journal: Journal, label: str
) -> Iterator[R]:
    """Results in any order: from forked workers if `can_fork`, and else from threads."""
    workers = max(1, min(workers, len(items) // 2))
    if workers == 1 or not can_fork():
        yield from journal.progress(ordered_map(work, items, workers), len(items), label)
        return
    lots = [items[span] for span in spans(len(items), -(-len(items) // _MOST_TICKETS))]
    with single_blas(), ExitStack() as stack:
        tickets, issue = os.pipe()
        stack.callback(os.close, tickets)
        os.write(issue, b"".join(number.to_bytes(2) for number in range(len(lots))))
        os.close(issue)
        parent = os.getpid()
        replies: list[BinaryIO] = []
        for _ in range(workers - 1):
            receive, reply = os.pipe()
            stream = stack.enter_context(os.fdopen(receive, "rb"))
            # Where no more processes are allowed, the ones that there are do the work.
            with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                if (child := os.fork()) == 0:
                    stream.close()
                    _child(_serve(work, lots, tickets), parent, reply)
                stack.callback(_reap, child)
                replies.append(stream)
            os.close(reply)
        # The others report only at the end, so the bar follows this process's share.
        yield from journal.progress(_serve(work, lots, tickets), -(-len(items) // workers), label)
        for reader in replies:
            try:
                answer = pickle.load(reader)
            except (EOFError, pickle.UnpicklingError):
                raise PerkError("a worker process was killed, perhaps for memory. Use fewer --threads.") from None
            if isinstance(answer, Exception):
                raise answer
            yield from answer
