"""When each record was measured, by the host's monotonic clock. Free of I/O.

The receiver's clock is not UTC, so only ages are taken from it. Ages mean nothing across a step of that
clock, so a record that may be from before a step is never dated again: the caller already has it.
"""

import math
from collections.abc import Iterable, Iterator

from bolusd.drivers.device import DeviceError
from bolusd.drivers.dexcom.codec import GlucoseRecord

# A reply's time-out, the clock's whole seconds and some drift. More than this is a step.
STEP_S = 5.0


class Dating:
    """An offset is the host's monotonic time less the receiver's system time."""

    def __init__(self) -> None:
        self._offset_s: float | None = None
        self._polled_s = -math.inf
        self._seen: GlucoseRecord | None = None
        self._before_step: GlucoseRecord | None = None

    def date(
        self, newest_first: Iterable[GlucoseRecord], polled_s: float, receiver_s: int, since_s: float
    ) -> list[tuple[float, GlucoseRecord]]:
        """Newest first, taking no more records than needed. `receiver_s` was asked for at `polled_s`."""
        offset_s = polled_s - receiver_s
        earlier_offset_s = offset_s if self._offset_s is None else self._offset_s
        stepped = abs(offset_s - earlier_offset_s) > STEP_S
        newest: GlucoseRecord | None = None
        dated: list[tuple[float, GlucoseRecord]] = []
        for record in newest_first:
            newest = newest or record
            if record == (self._seen if stepped else self._before_step):
                break
            time_s = polled_s - (receiver_s - record.system_s)
            if stepped:
                # New since the last poll, but stamped by either clock: take the older time that can be true.
                times_s = (time_s, record.system_s + earlier_offset_s)
                time_s = min(self._since_last_poll(times_s, polled_s), default=math.inf)
            if time_s > (dated[-1][0] + STEP_S if dated else polled_s) or time_s < since_s:
                break
            dated.append((time_s, record))
        # Set aside for good, or it would look fresh once the clock had caught up with it.
        ahead = not dated and newest is not None and newest.system_s > receiver_s
        if stepped or ahead:
            self._before_step = newest
        self._offset_s = offset_s if stepped else earlier_offset_s
        self._polled_s, self._seen = polled_s, newest
        if ahead:
            raise DeviceError(
                "its clock went back, so the newest reading's age is unknown; wait for the next"
            )
        return dated

    def _since_last_poll(self, times_s: Iterable[float], polled_s: float) -> Iterator[float]:
        return (min(t, polled_s) for t in times_s if self._polled_s - STEP_S <= t <= polled_s + STEP_S)


def date_backfill(
    newest_first: Iterable[GlucoseRecord], live: list[tuple[float, GlucoseRecord]], since_s: float
) -> Iterator[tuple[float, GlucoseRecord]]:
    """Date backfilled records against the newest live one. They fill gaps, and are never the newest."""
    newest_s, newest = live[0]
    for record in newest_first:
        if record.system_s < live[-1][1].system_s - STEP_S:
            return
        time_s = newest_s - (newest.measured_s - record.measured_s)
        if since_s <= time_s < newest_s:
            yield time_s, record
