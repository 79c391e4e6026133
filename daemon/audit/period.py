"""The part of a journal that an export covers."""

from argparse import ArgumentTypeError
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from math import inf, nextafter
from typing import NamedTuple
from zoneinfo import ZoneInfo

from bolusd.daemon.dosing.situation import between, in_force
from bolusd.daemon.history.clocks.dates import YEARS
from bolusd.daemon.history.records import History
from bolusd.daemon.loop.journal.entries import ClockStepped, Started
from bolusd.daemon.loop.journal.store import Journal
from bolusd.safety.glucose import READING_PERIOD_S
from bolusd.safety.records import HOUR_S, BasalRate


class Period(NamedTuple):
    """From `start_s`, up to but not including `end_s`, so that periods which meet share nothing."""

    start_s: float = -inf
    end_s: float = inf

    def holds(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.end_s

    def within(self, other: "Period") -> "Period":
        return Period(max(self.start_s, other.start_s), min(self.end_s, other.end_s))

    def of(self, history: History) -> History:
        """The basal rate that was running is put at the start."""
        edges = self.start_s, nextafter(self.end_s, -inf)
        return replace(
            history,
            readings=between(history.readings, *edges),
            boluses=between(history.boluses, *edges),
            meals=between(history.meals, *edges),
            basal=tuple(
                BasalRate(max(r.time_s, self.start_s), r.u_per_h) for r in in_force(history.basal, *edges)
            ),
        )

    def trace_of(self, history: History) -> History:
        """Its readings, led by the one that was current at the start, which stands for the first minutes."""
        readings = between(history.readings, self.start_s - READING_PERIOD_S, nextafter(self.end_s, -inf))
        kept = in_force(readings, self.start_s, inf)
        moved = tuple(replace(r, time_s=self.start_s) if r.time_s < self.start_s else r for r in kept)
        return History(moved, utc_offsets=history.utc_offsets)


def day_or_time(text: str) -> date:
    """A type for --from and --to. A datetime is a date too."""
    for kind in (date, datetime):
        try:
            if (value := kind.fromisoformat(text.strip())).year in YEARS:
                return value
        except ValueError:
            pass
    raise ArgumentTypeError(f"{text!r} is not a day such as 2026-03-09, or a time such as 2026-03-09T12:00")


def asked_period(first: date | None, last: date | None, zone: ZoneInfo) -> Period:
    """Both days are included whole. A time with no offset is in the settings' zone."""

    def seconds(value: date, days_later: int) -> float:
        moment = (
            value if isinstance(value, datetime) else datetime.combine(value + timedelta(days_later), time())
        )
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()

    return Period(-inf if first is None else seconds(first, 0), inf if last is None else seconds(last, 1))


def trial_period(journal: Journal) -> Period:
    """Since the daemon first started. It then fetches the day before, which is no part of the trial."""
    start_s, end_s = inf, -inf
    for row in journal.rows():
        if row.kind == Started.__name__ and start_s == inf:
            start_s = row.time_s
        # A computer with no clock of its own starts in the past, and is put right soon afterwards.
        entry = journal.entry_in(row) if row.kind == ClockStepped.__name__ else None
        if isinstance(entry, ClockStepped) and row.time_s - entry.step_s - start_s < HOUR_S:
            start_s, end_s = start_s + entry.step_s, row.time_s
        end_s = max(end_s, row.time_s)
    return Period(start_s // 1, max(start_s, end_s) // 1 + 1) if start_s < inf else Period(0, 0)


def participants_in(journal: Journal, period: Period) -> list[str]:
    """The codes that the daemon ran under."""
    codes: list[str | None] = []
    for row in journal.rows():
        entry = journal.entry_in(row) if row.kind == Started.__name__ and row.time_s < period.end_s else None
        if isinstance(entry, Started):
            codes = [*(codes if row.time_s > period.start_s else []), entry.settings.get("participant")]
    return list(dict.fromkeys(filter(None, codes)))
