"""Keeps the state and the journal in step."""

import logging
import math
from contextlib import suppress
from itertools import chain, pairwise

from bolusd.daemon.loop.journal.entries import (
    Alarms,
    Attempt,
    ClockStepped,
    Entry,
    JournalFailed,
    Paused,
    Started,
)
from bolusd.daemon.loop.journal.store import Journal, JournalDamaged, JournalError, Row
from bolusd.daemon.loop.state.state import MEMORY_S, State
from bolusd.drivers.clock import Clock
from bolusd.safety.delivery import Stage
from bolusd.safety.records import HOUR_S

log = logging.getLogger(__name__)

# Every write costs an SD card some 35 kB, however little it holds.
LONGEST_HOLD_S = HOUR_S


class Recorder:
    def __init__(self, journal: Journal, clock: Clock) -> None:
        self.journal = journal
        self.state = restore(journal)
        self.fault: str | None = None  # while set, nothing may be dosed
        self.clock = clock
        self._backlog: list[tuple[float, Entry]] = []
        self._flush_by_s = math.inf  # monotonic

    def new_id(self) -> str:
        """The journal's head makes it unique even across journals, as a pump that remembers IDs needs."""
        head = self.journal.last_row()
        return f"{head.seq + 1 + len(self._backlog)}-{head.hash[:6]}" if head else f"{1 + len(self._backlog)}"

    def commit(self, entry: Entry) -> None:
        """For a step that must not happen unless it is on disk. Raises JournalError."""
        now_s = self.clock.now_s()
        self._write(now_s, entry, self._backlog)
        self.state.apply(now_s, entry)

    def note(self, entry: Entry) -> None:
        """For a fact, which counts at once even if the disk takes it only later."""
        self.hold(entry)
        self.flush()

    def hold(self, entry: Entry) -> None:
        """For a fact that a device can give again. It goes to disk with the next write, or within the hour."""
        now_s = self.clock.now_s()
        self.state.apply(now_s, entry)
        self._backlog.append((now_s, entry))
        self._flush_by_s = min(self._flush_by_s, self.clock.monotonic_s() + LONGEST_HOLD_S)

    def flush(self, *, only_if_due: bool = False) -> None:
        if self._backlog and (not only_if_due or self.fault or self.clock.monotonic_s() >= self._flush_by_s):
            with suppress(JournalError):
                self._write(*self._backlog[-1], self._backlog[:-1])

    def _write(self, time_s: float, entry: Entry, earlier: list[tuple[float, Entry]]) -> None:
        try:
            self.journal.append(time_s, entry, earlier)
        except JournalError as error:
            self._fail(error)
            raise
        self._backlog, self._flush_by_s, self.fault = [], math.inf, None

    def _fail(self, error: JournalError) -> None:
        if self.fault is None:
            log.error("%s", error)
            self._backlog.append((self.clock.now_s(), JournalFailed(str(error))))
        self.fault = str(error)


def restore(journal: Journal) -> State:
    """Rebuild the state from the last day of running, however long the journal is."""
    state = State()
    recent = _recent(journal)
    journal.check_indexes()
    first_seq = recent[0][0].seq if recent else 0
    # These outlast any length of time.
    for kind in (Paused, Alarms, Attempt):
        if (row := journal.latest_row(kind)) and row.seq < first_seq:
            entry = journal.entry_in(row)
            if not isinstance(entry, Attempt) or entry.delivery.stage is not Stage.SETTLED:
                state.apply(row.time_s, entry)
    for row, entry in recent:
        state.apply(row.time_s, entry)
    return state


def _recent(journal: Journal) -> list[tuple[Row, Entry]]:
    recent: list[tuple[Row, Entry]] = []
    cut_s = None
    for row, earlier in pairwise(chain(journal.rows_newest_first(), [None])):
        assert row
        # Before its time is believed: a damaged one would hide every earlier dose.
        if not row.follows(earlier):
            raise JournalDamaged(journal.path, f"entry {row.seq} does not match its hash")
        cut_s = row.time_s - MEMORY_S if cut_s is None else cut_s
        if recent and isinstance(recent[-1][1], Started):
            # The downtime may never have been, if the clock started ahead.
            cut_s -= max(recent[-1][0].time_s - row.time_s, 0)
        if row.time_s < cut_s:
            break
        recent.append((row, entry := journal.entry_in(row)))
        if isinstance(entry, ClockStepped):
            cut_s -= entry.step_s
    return recent[::-1]
