"""The one queue between every other thread and the loop."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from bolusd.daemon.errors import Failure
from bolusd.daemon.loop.controller.views import Json

MAX_JOBS = 100
# Whoever asked may have given up and dosed by other means.
MAX_WAIT_S = 120.0


@dataclass(frozen=True, slots=True)
class Job:
    work: Callable[[], Json]
    interrupts: bool
    queued_s: float = field(default_factory=time.monotonic)
    answer: Future[Json] = field(default_factory=Future)

    @property
    def is_overdue(self) -> bool:
        return not self.interrupts and time.monotonic() - self.queued_s > MAX_WAIT_S


class Inbox:
    def __init__(self) -> None:
        self.closed = False
        self._jobs: deque[Job] = deque()
        # Re-entrant, as a signal handler may close the inbox while the loop's own thread holds the lock.
        self._changed = threading.Condition(threading.RLock())

    def put(self, work: Callable[[], Json], *, interrupts: bool = False) -> Future[Json]:
        job = Job(work, interrupts)
        with self._changed:
            if self.closed or (len(self._jobs) >= MAX_JOBS and not interrupts):
                state = "stopping" if self.closed else "too busy"
                job.answer.set_exception(Failure(f"the daemon is {state}, so nothing was done"))
            else:
                self._jobs.append(job)
                self._changed.notify()
        return job.answer

    def take(self, timeout_s: float) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or self.closed, timeout_s)
            return self._jobs.popleft() if self._jobs else None

    def is_interrupted(self) -> bool:
        with self._changed:
            return self.closed or any(job.interrupts for job in self._jobs)

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify()
