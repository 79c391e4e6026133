"""A journal read as a person's history, for relearning and export."""

from collections.abc import Iterator
from operator import attrgetter
from zoneinfo import ZoneInfo

from bolusd.daemon.daily import utc_offset_s
from bolusd.daemon.history.records import History
from bolusd.daemon.loop import entries
from bolusd.daemon.loop.doses import insulin_given
from bolusd.daemon.loop.entries import Entry
from bolusd.daemon.loop.journal import Journal
from bolusd.daemon.loop.ledger import Ledger
from bolusd.daemon.loop.watch import SAME_TIME_S
from bolusd.safety.records import BasalRate, Meal, Reading

_time_s = attrgetter("time_s")


def journal_history(journal: Journal, zone: ZoneInfo, since_s: float = float("-inf")) -> History:
    """Everything at the time it was journalled with. A delivery that is still uncertain counts in full."""
    ledger = Ledger()
    readings: list[Reading] = []
    basal: list[BasalRate] = []
    for time_s, entry in _entries(journal, since_s):
        if isinstance(entry, entries.CgmRead):
            readings += entry.readings
        elif not isinstance(entry, entries.ClockStepped):
            ledger.apply(time_s, entry)
            basal += entry.basal if isinstance(entry, entries.PumpRead) else ()
        # A decision's inputs are large, and only the last few can still matter.
        while len(ledger.cases) > 50:
            del ledger.cases[next(iter(ledger.cases))]
    boluses = [item.dose for item in insulin_given(ledger, None, float("inf"))]
    meals: list[Meal] = sorted(ledger.eaten.values(), key=_time_s)
    times_s = sorted(map(_time_s, (*readings, *boluses, *meals, *basal)))
    rates = {rate.time_s: rate for rate in basal}.values()
    return History(
        tuple(_each_once(readings)),
        tuple(boluses),
        tuple(meals),
        tuple(sorted(rates, key=_time_s)),
        tuple(_offset_changes(times_s, zone)),
    )


def _entries(journal: Journal, since_s: float) -> Iterator[tuple[float, Entry]]:
    first_seq = 0
    if since_s > float("-inf"):
        first_seq = next((row.seq for row in journal.rows_newest_first() if row.time_s < since_s), 0)
    for row in journal.rows(after_seq=first_seq):
        if row.kind not in ("Confirmed", "Alarms", "Started", "ModelStored"):
            yield row.time_s, journal.entry_in(row)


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
