"""What the ward has heard from one rig, and whether that can still be believed."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from bolusd.daemon.ward.report import MAX_POINTS, Report
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MINUTE_S

# A rig publishes its status at least once a minute.
SILENT_AFTER_S = 2 * MINUTE_S
TRACE_S = 3 * HOUR_S


class Moment(NamedTuple):
    wall_s: float
    monotonic_s: float

    def since(self, then: "Moment") -> float:
        """One clock stops while a laptop sleeps and the other can be set back, so this takes the larger."""
        return max(self.wall_s - then.wall_s, self.monotonic_s - then.monotonic_s)


@dataclass(slots=True)
class Rig:
    name: str
    heard: Moment  # when its report came; with none, when the wait began
    report: Report | None = None
    is_confirmed: bool = False  # the rig itself has sent it, and it is not just the broker's stored copy
    is_offline: bool = False
    unreadable: str | None = None
    mg_dl_by_time: dict[float, float] = field(default_factory=dict)

    def take(self, report: Report, is_stored: bool, now: Moment) -> None:
        before = self.report
        # On reconnecting, a rig repeats its last status even if its loop has hung.
        if before is None or report.sent_s != before.sent_s:
            self.heard, self.is_confirmed = now, not is_stored
        if before and before.participant != report.participant:
            self.mg_dl_by_time.clear()
        self.report, self.unreadable = report, None
        self.is_offline &= is_stored
        newest = [(report.glucose.time_s, report.glucose.mg_dl)] if report.glucose else []
        points = self.mg_dl_by_time | {round(time_s): mg_dl for time_s, mg_dl in (*report.trace, *newest)}
        recent = (
            p for p in points.items() if abs(report.sent_s - p[0]) <= TRACE_S and p[1] >= LOW_MARKER_MG_DL
        )
        self.mg_dl_by_time = dict(sorted(recent)[-MAX_POINTS:])

    def age_s(self, now: Moment) -> float:
        """By its arrival or by its date, whichever makes it older."""
        return max(now.since(self.heard), now.wall_s - (self.report.sent_s if self.report else math.inf))

    def silence(self, now: Moment) -> str | None:
        """Why the rig counts as silent, if it does."""
        if self.is_offline:
            return "Their computer has stopped reporting: it has no power or network, or bolusd has stopped."
        if self.unreadable:
            return f"Its status cannot be read: {self.unreadable}."
        if (age_s := self.age_s(now)) < SILENT_AFTER_S:
            return None
        if self.report is None:
            return "Nothing has been heard from it."
        if self.is_confirmed and now.since(self.heard) < SILENT_AFTER_S:
            return f"Its status is dated {age_s // 60:.0f} min ago: it has hung, or its clock or this one is wrong."
        return f"It has sent nothing for {age_s // 60:.0f} min."
