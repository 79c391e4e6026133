"""A journal read as a person's history, for relearning and export."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from zoneinfo import ZoneInfo

from bolusd.daemon.daily import utc_offset_s
from bolusd.daemon.history.records import History
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.insulin import insulin_given
from bolusd.daemon.loop.state.intake import Intake
from bolusd.daemon.loop.state.state import SAME_TIME_S, State
from bolusd.safety.records import BasalRate, Reading, TempBasal

_time_s = attrgetter("time_s")


@dataclass(frozen=True, slots=True)
class Past:
    history: History
    cases: tuple[Case, ...]
    intake: Intake
    stops: dict[str, TempBasal]  # of the basal, by the low guard's command


def read_past(journal: Journal, zone: ZoneInfo, since_s: float | None = None) -> Past:
    """Meals as revised, and nothing that was retracted. A delivery that is still uncertain counts in full."""
    state = State()
    readings: list[Reading] = []
    basal: dict[float, BasalRate] = {}
    for row in journal.rows(after_seq=0 if since_s is None else _last_seq_before(journal, since_s)):
        entry = journal.entry_in(row)
        if isinstance(entry, entries.CgmRead):
            readings += entry.readings
        elif not isinstance(entry, entries.ClockStepped | entries.Started):  # times stay as they were written
            state.apply(row.time_s, entry)
        if isinstance(entry, entries.PumpRead):
            basal |= {rate.time_s: rate for rate in entry.basal}
    intake = Intake.of(state, insulin_given(state, None, math.inf))
    boluses, meals = intake.boluses, intake.food()[0]
    rates = tuple(sorted(basal.values(), key=_time_s))
    offsets = _offset_changes(sorted(map(_time_s, (*readings, *boluses, *meals, *rates))), zone)
    history = History(tuple(_each_once(readings)), boluses, meals, rates, tuple(offsets))
    return Past(history, tuple(state.cases.values()), intake, state.stops)


def _last_seq_before(journal: Journal, time_s: float) -> int:
    return next((row.seq for row in journal.rows_newest_first() if row.time_s < time_s), 0)


def _each_once(readings: list[Reading]) -> Iterator[Reading]:
    """After a clock step the daemon reads the last day again."""
    last = None
    for reading in sorted(readings, key=_time_s):
        if last is None or reading.mg_dl != last.mg_dl or reading.time_s - last.time_s > SAME_TIME_S:
            yield (last := reading)


def _offset_changes(times_s: list[float], zone: ZoneInfo) -> Iterator[tuple[float, int]]:
    last_s = None
    for time_s in times_s:
        if last_s != (last_s := utc_offset_s(time_s, zone)):
            yield time_s, last_s
