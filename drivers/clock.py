"""Time, injected. Only the bench supplies another clock; no setting can."""

import time
from typing import Protocol


class Clock(Protocol):
    def now_s(self) -> float:
        """Unix time, which can step."""

    def monotonic_s(self) -> float:
        """Elapsed time, which cannot."""


class SystemClock:
    def now_s(self) -> float:
        return time.time()

    def monotonic_s(self) -> float:
        return time.monotonic()
