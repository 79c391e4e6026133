"""One person's past, in memory."""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

from bolusd.safety.records import BasalRate, Dose, Meal, Reading


@dataclass(frozen=True, slots=True)
class History:
    """Each series is in time order and holds what the source said, plausible or not."""

    readings: tuple[Reading, ...] = ()
    boluses: tuple[Dose, ...] = ()
    meals: tuple[Meal, ...] = ()
    basal: tuple[BasalRate, ...] = ()
    utc_offsets: tuple[tuple[float, int], ...] = ()  # (from when, seconds east of UTC), at each change

    def utc_offset_s(self, time_s: float) -> int:
        """The offset of local time at that moment; before the first known, that first one."""
        if not self.utc_offsets:
            return 0
        index = bisect_right(self.utc_offsets, time_s, key=lambda change: change[0])
        return self.utc_offsets[max(index - 1, 0)][1]

    def local_time(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, timezone(timedelta(seconds=self.utc_offset_s(time_s))))
