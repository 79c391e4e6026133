"""Spreads independent jobs over the cores."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context
from typing import TypeVar

from bolusd.daemon.errors import Failure

Job = TypeVar("Job")
Result = TypeVar("Result")


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each(work: Callable[[Job], Result], jobs: Sequence[Job], workers: int, label: str) -> list[Result]:
    """The results in the order of the jobs, with progress on standard error."""
    if min(workers, len(jobs)) <= 1:
        return _collect(map(work, jobs), len(jobs), label)
    # Ctrl-C reaches the workers too: they die at once, and without a traceback each.
    with ProcessPoolExecutor(
        min(workers, len(jobs)), get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_DFL)
    ) as pool:
        try:
            return _collect(pool.map(work, jobs), len(jobs), label)
        except BrokenProcessPool:
            raise Failure("a worker died, perhaps for lack of memory. Try fewer with --workers.") from None
        finally:
            pool.shutdown(cancel_futures=True)


def _collect(results: Iterable[Result], total: int, label: str) -> list[Result]:
    start_s = time.monotonic()
    collected = []
    for done, result in enumerate(results, 1):
        collected.append(result)
        left_min = (time.monotonic() - start_s) * (total - done) / done / 60
        end = "\r" if sys.stderr.isatty() and done < total else "\n"
        print(
            f"{label}: {done} of {total}, about {left_min:.0f} min left  ",
            end=end,
            file=sys.stderr,
            flush=True,
        )
    return collected
