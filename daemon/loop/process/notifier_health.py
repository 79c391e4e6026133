"""What `bolusd notify`, which is another process, last said of itself. Any thread may call it."""

import math

from bolusd.daemon.loop.controller.views import Json
from bolusd.drivers.clock import Clock

SILENT_AFTER_S = 30.0


class NotifierHealth:
    def __init__(self, is_expected: bool, clock: Clock) -> None:
        self._clock = clock
        self._heard: tuple[float, str] | None = (-math.inf, "") if is_expected else None

    def hear(self, fault: str) -> None:
        self._heard = (self._clock.monotonic_s(), fault)

    def json(self) -> Json | None:
        if self._heard is None:
            return None
        heard_s, fault = self._heard
        if self._clock.monotonic_s() - heard_s > SILENT_AFTER_S:
            return {"state": "silent", "message": "The notifier is not running, so this rig sends no alarms."}
        return {"state": "failing" if fault else "ok", "message": fault or "The notifier is running."}
