"""History records placed on one scale of time, across the changes made to the pump's clock."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from bolusd.drivers.medtronic.history import Kind, Page, Record, alarm_code, bolus_fields
from bolusd.drivers.medtronic.messages import Model
from bolusd.safety.records import HOUR_S, MINUTE_S

DOUBT_S = 10 * HOUR_S  # the longest action of insulin that the settings allow
LATE_S = 20 * MINUTE_S  # a record is dated at its start but may be written at its end, and 25 U take 17 min
SAME_MOMENT_S = 2
CLOCK_ALARMS = (0x03, 0x10, 0x11, 0x15, 0x34)
CLOCK_LOST = "the pump's clock was reset, so the age of earlier insulin is unknown"
LISTED_TWICE = "a bolus may be listed twice around a change of the pump's clock"


@dataclass(frozen=True, slots=True)
class Entry:
    time_s: float
    record: Record


@dataclass(frozen=True, slots=True)
class Timeline:
    entries: tuple[Entry, ...]  # in the order written
    complete_from_s: float  # whatever is on older pages was written before this
    fault: str | None
    clock_steps_s: dict[bytes, float] = field(default_factory=dict)  # by record; infinite for a reset


@dataclass(frozen=True, slots=True)
class _Setting:
    """The stamps that the clock went through between two changes."""

    first_stamp_s: float
    last_stamp_s: float
    shift_s: float


def lay_out(pages: Iterable[Page], model: Model, now_stamp_s: int, now_s: float) -> Timeline:
    """Date the pages' records, oldest page first, by their age when the pump's clock read `now_stamp_s`."""
    walk = _Walk(model)
    for page in pages:
        for record in page.records:
            if record.stamp_s is not None:
                walk.take(record, record.stamp_s)
        walk.undated_doubt = page.fault or walk.undated_doubt
    to_host_s = now_s - walk.date(now_stamp_s)
    entries = tuple(Entry(entry.time_s + to_host_s, entry.record) for entry in walk.entries)
    fault = walk.doubt if now_s - (walk.doubt_s + to_host_s) < DOUBT_S else None
    return Timeline(entries, walk.first_written_s + to_host_s, fault, walk.clock_steps_s)


class _Walk:
    """Goes through records in the order written. Its times are on the clock as it was set at the first."""

    def __init__(self, model: Model) -> None:
        self.entries: list[Entry] = []
        self.first_written_s = math.inf
        self.clock_steps_s: dict[bytes, float] = {}
        # A doubt concerns all that came before it, so it takes its date from the next record.
        self.undated_doubt: str | None = None
        self.doubt: str | None = None
        self.doubt_s = -math.inf
        self._model = model
        self._shift_s = 0.0
        self._newest_s = -math.inf
        self._old_stamp_s: int | None = None
        self._set_stamp_s = -math.inf
        self._earlier_settings: list[_Setting] = []
        self._running: list[Entry] = []  # boluses on record that may have been running at the last change

    def take(self, record: Record, stamp_s: int) -> None:
        if record.kind == Kind.BOLUS:
            self._take_bolus(record, stamp_s)
            return
        if record.kind == Kind.NEW_TIME:
            self._change_clock(record, stamp_s)
        self._old_stamp_s = stamp_s if record.kind == Kind.OLD_TIME else None
        self.entries.append(Entry(self.date(stamp_s), record))
        if record.kind == Kind.ALARM and alarm_code(record) in CLOCK_ALARMS:
            self.undated_doubt, self.clock_steps_s[record.data] = CLOCK_LOST, math.inf

    def date(self, stamp_s: int) -> float:
        """The time of something that happened after all the records so far."""
        if stamp_s - self._shift_s < self._newest_s - LATE_S:
            # The clock went back unlogged. Taking no time to have passed errs towards more insulin on board.
            self.undated_doubt, self._shift_s = CLOCK_LOST, stamp_s - self._newest_s
        time_s = stamp_s - self._shift_s
        self._passed(time_s, written_by_s=time_s)
        return time_s

    def _passed(self, time_s: float, written_by_s: float) -> None:
        self._newest_s = max(self._newest_s, time_s)
        self.first_written_s = min(self.first_written_s, written_by_s)
        if self.undated_doubt:
            self.doubt, self.undated_doubt = self.undated_doubt, None
            self.doubt_s = max(self.doubt_s, written_by_s)

    def _change_clock(self, record: Record, new_stamp_s: int) -> None:
        if self._old_stamp_s is None:
            self.undated_doubt = CLOCK_LOST
            return
        self._running = [
            entry
            for entry in self.entries
            if entry.record.kind == Kind.BOLUS and entry.time_s + self._span_s(entry.record) >= self._newest_s
        ]
        self._earlier_settings.append(_Setting(self._set_stamp_s, self._old_stamp_s, self._shift_s))
        self._set_stamp_s = new_stamp_s
        self.clock_steps_s[record.data] = new_stamp_s - self._old_stamp_s
        self._shift_s += new_stamp_s - self._old_stamp_s

    def _take_bolus(self, record: Record, stamp_s: int) -> None:
        """It may have begun before a change of the clock. Take the latest time that its stamp allows."""
        span_s, present = self._span_s(record), _Setting(self._set_stamp_s, math.inf, self._shift_s)
        possible_s = (
            stamp_s - setting.shift_s
            for setting in (*self._earlier_settings, present)
            if setting.first_stamp_s <= stamp_s <= setting.last_stamp_s
        )
        time_s = max(possible_s, default=stamp_s - self._shift_s)
        entry = Entry(time_s, record)
        if not self._merged(entry, stamp_s):
            self.entries.append(entry)
        self._passed(time_s, written_by_s=time_s + span_s)

    def _merged(self, entry: Entry, stamp_s: int) -> bool:
        """Fold a second listing of a bolus into the first. Where it is not certainly that, both count."""
        second = bolus_fields(entry.record, self._model)
        for earlier in self._running:
            first = bolus_fields(earlier.record, self._model)
            if (first.programmed_mu, first.duration_s) != (second.programmed_mu, second.duration_s):
                continue
            apart_s = min(abs(time_s - earlier.time_s) for time_s in (entry.time_s, stamp_s - self._shift_s))
            if apart_s <= SAME_MOMENT_S and earlier in self.entries:
                if second.delivered_mu > first.delivered_mu:
                    grown = Record(
                        Kind.BOLUS, earlier.record.offset, earlier.record.stamp_s, entry.record.data
                    )
                    self.entries[self.entries.index(earlier)] = Entry(earlier.time_s, grown)
                return True
            if apart_s <= 5 * MINUTE_S or stamp_s == earlier.record.stamp_s:
                self.undated_doubt = LISTED_TWICE
        return False

    def _span_s(self, bolus: Record) -> float:
        return bolus_fields(bolus, self._model).duration_s + LATE_S
