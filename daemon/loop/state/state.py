"""What the daemon knows of the last day. It comes from the journal's entries alone, both live and at start-up."""

from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import Alarm, Attempt, Entry, Source, Status
from bolusd.daemon.loop.state.account import LoggedEntry
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.meals import Meals
from bolusd.safety.delivery import Stage
from bolusd.safety.limits import GUARD_STOP_S
from bolusd.safety.pump import ReservoirMark
from bolusd.safety.records import HOUR_S, MINUTE_S, BasalRate, PumpBolus, Reading, TempBasal

LOOK_BACK_S = 24 * HOUR_S
# Longer than the devices are asked for, so that a record is never taken for new a second time.
MEMORY_S = LOOK_BACK_S + 2 * HOUR_S
# Ages from a device's own clock wobble by seconds from one read to the next.
SAME_TIME_S = 30.0


@dataclass(slots=True)
class State:
    readings: list[Reading] = field(default_factory=list)
    set_aside: dict[float, float] = field(default_factory=dict)  # from a reading's time to when it came
    records: dict[tuple[str, str], PumpBolus] = field(default_factory=dict)  # by pump and key
    misdated: set[tuple[str, str]] = field(default_factory=set)  # journalled before a clock step
    last_basal: BasalRate | None = None
    last_mark: ReservoirMark | None = None
    steps_since_mark_s: float = 0.0
    reservoir: entries.ReservoirChecked = field(default_factory=entries.ReservoirChecked)
    logged: dict[str, LoggedEntry] = field(default_factory=dict)
    unvouched: set[str] = field(default_factory=set)  # logged by a clock that no pump has agreed with since
    meals: Meals = field(default_factory=Meals)
    cases: dict[str, Case] = field(default_factory=dict)
    attempts: dict[str, Attempt] = field(default_factory=dict)
    stops: dict[str, TempBasal] = field(default_factory=dict)  # of the basal, by the low guard
    guard_fault: str | None = None  # why its last command did not take
    paused_by: str | None = None
    stepped_s: float | None = None
    # When each began, and its seeming length.
    downtimes: list[tuple[float, float]] = field(default_factory=list)
    alarms: tuple[Alarm, ...] = ()
    last_entry_s: float | None = None
    revision: int = 0

    def apply(self, time_s: float, entry: Entry) -> None:
        self.revision += 1
        match entry:
            case entries.Started() if self.last_entry_s is not None:
                self._restarted(time_s, self.last_entry_s)
            case entries.CgmRead():
                for reading in entry.readings:
                    insort(self.readings, reading, key=lambda r: r.time_s)
                self.set_aside.update((reading.time_s, time_s) for reading in entry.set_aside)
            case entries.PumpRead():
                self._pump_read(entry)
            case entries.ReservoirChecked():
                self.reservoir = entry
                if entry.mark:
                    self.last_mark, self.steps_since_mark_s = entry.mark, 0.0
                    self.unvouched.clear()
            case entries.Logged():
                self._logged(time_s, entry)
            case entries.Retracted() if entry.id in self.logged:
                self.logged[entry.id] = replace(self.logged[entry.id], is_retracted=True)
            case entries.MealChanged():
                self.meals.changed(entry, time_s)
            case entries.Decided():
                self.meals.decided(self.cases.setdefault(entry.id, Case.of(entry)))
            case entries.Confirmed() if case := self.cases.get(entry.proposal.id):
                case.confirm(entry)
                self.meals.confirmed(case, time_s)
            case entries.Attempt():
                self._attempt(entry)
            case entries.Closed() if case := self.cases.get(entry.id):
                case.close(entry)
                self.meals.closed(case, entry, time_s)
            case entries.BasalCommanded() if entry.stop:
                self.stops[entry.id] = TempBasal(time_s, time_s + GUARD_STOP_S, 0.0)
            case entries.BasalReadBack():
                self._basal_read_back(time_s, entry)
            case entries.Paused():
                self.paused_by = entry.by if entry.paused else None
            case entries.ClockStepped():
                self._clock_stepped(time_s, entry.step_s)
            case entries.Alarms():
                self.alarms = entry.alarms
                self.meals.alarmed(entry.alarms)
        self.last_entry_s = time_s

    @property
    def mark(self) -> ReservoirMark | None:
        """A forward step may be time that really passed, as after a power cut, so only a backward one moves it."""
        mark = self.last_mark
        return mark and replace(mark, time_s=mark.time_s + min(self.steps_since_mark_s, 0))

    @property
    def proposals(self) -> list[Case]:
        return [case for case in self.cases.values() if case.status is Status.PROPOSED]

    @property
    def unsettled(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts.values() if attempt.delivery.stage is not Stage.SETTLED]

    def last_follow_up_s(self, but: Case | None = None) -> float | None:
        cases = (c for c in reversed(self.cases.values()) if c is not but)
        return next((case.time_s for case in cases if case.decided.source is Source.FOLLOW_UP), None)

    def forget_old(self, now_s: float, clock_is_trusted: bool) -> None:
        """Keeps memory flat. Insulin is forgotten only by a trusted clock, and an unsettled delivery never."""
        cut_s = now_s - MEMORY_S
        self.readings = [reading for reading in self.readings if reading.time_s >= cut_s]
        self.set_aside = {time_s: came_s for time_s, came_s in self.set_aside.items() if came_s >= cut_s}
        self.cases = {key: case for key, case in self.cases.items() if case.time_s >= cut_s}
        if clock_is_trusted:
            self.meals.forget_before(cut_s)
            self.records = {key: record for key, record in self.records.items() if record.time_s >= cut_s}
            self.misdated &= self.records.keys()
            self.logged = {key: item for key, item in self.logged.items() if item.time_s >= cut_s}
            self.unvouched &= self.logged.keys()
            self.stops = {key: stop for key, stop in self.stops.items() if stop.start_s >= cut_s}
            self.downtimes = [downtime for downtime in self.downtimes if downtime[0] >= cut_s]
            self.attempts = {
                key: attempt
                for key, attempt in self.attempts.items()
                if attempt.delivery.time_s >= cut_s or attempt.delivery.stage is not Stage.SETTLED
            }

    def _pump_read(self, read: entries.PumpRead) -> None:
        for record in read.boluses:
            key = (read.pump_id, record.key)
            known = self.records.get(key)
            # An extended bolus counts in full from its start, so its growth is no new dose.
            if known is None or (record.delivered_mu > known.delivered_mu and not record.duration_s):
                self._void_proposals()
            self.records[key] = record
            self.misdated.discard(key)
        if read.basal:
            self.last_basal = read.basal[-1]

    def _logged(self, time_s: float, logged: entries.Logged) -> None:
        entry_id = logged.id or f"log-{time_s:.0f}"  # format 1 gave its entries no ID
        while entry_id in self.logged:
            entry_id += "x"
        self.logged[entry_id] = LoggedEntry(entry_id, time_s - logged.ago_min * MINUTE_S, logged)
        if logged.clock_in_doubt and (logged.insulin_u or logged.meter_mg_dl):
            self.unvouched.add(entry_id)
        if logged.insulin_u:
            self._void_proposals()

    def _void_proposals(self) -> None:
        for case in self.proposals:
            case.insulin_since = True

    def _attempt(self, attempt: Attempt) -> None:
        delivery = attempt.delivery
        self.attempts[delivery.command_id] = attempt
        if case := self.cases.get(delivery.command_id):
            case.follow(attempt)
            self.meals.attempted(case)
        if delivery.counted_mu and delivery.stage is not Stage.INTENT:
            self._void_proposals()

    def _basal_read_back(self, time_s: float, read: entries.BasalReadBack) -> None:
        """A stop counts in full unless the pump shows that it never began, or that it has ended."""
        self.guard_fault = None if read.took else read.detail
        if read.id not in self.stops:
            if read.took:
                self.stops = {key: replace(s, end_s=min(s.end_s, time_s)) for key, s in self.stops.items()}
        elif read.took is False:
            del self.stops[read.id]
        else:
            end_s = read.end_s or time_s + GUARD_STOP_S
            self.stops[read.id] = TempBasal(end_s - GUARD_STOP_S, end_s, 0.0)

    def _restarted(self, time_s: float, stopped_s: float) -> None:
        downtime_s = max(time_s - stopped_s, 0)
        self.downtimes.append((stopped_s, downtime_s))
        # If the clock had gone back and no pump has vouched for it since, it may simply be right again.
        if regained_s := min(downtime_s, max(-self.steps_since_mark_s, 0)):
            self._move_with_the_clock(time_s, regained_s)
        # These may have been dated by a clock that was behind, and that the stop put right.
        for key in self.unvouched:
            item = self.logged[key]
            self.logged[key] = replace(item, time_s=item.time_s + downtime_s - regained_s, is_misdated=True)

    def _clock_stepped(self, time_s: float, step_s: float) -> None:
        """Readings are read afresh."""
        self.stepped_s = time_s
        self.readings, self.last_basal = [], None
        for case in self.cases.values():
            case.time_s += step_s
        self._move_with_the_clock(time_s, step_s)

    def _move_with_the_clock(self, now_s: float, step_s: float) -> None:
        """No dose ages by a step. Food moves too, but no longer counts: misdated food could enlarge a dose."""
        moved = _mover(now_s, step_s, self.downtimes)
        self.meals.move(moved)
        self.misdated = set(self.records)
        self.records = {key: replace(r, time_s=moved(r.time_s)) for key, r in self.records.items()}
        for key, item in self.logged.items():
            self.logged[key] = replace(item, time_s=moved(item.time_s), is_misdated=True)
        for key, stop in self.stops.items():
            start_s = moved(stop.start_s)
            self.stops[key] = TempBasal(start_s, start_s + stop.end_s - stop.start_s, 0.0)
        for key, attempt in self.attempts.items():
            delivery = replace(attempt.delivery, time_s=moved(attempt.delivery.time_s))
            self.attempts[key] = replace(attempt, delivery=delivery)
        self.downtimes = [(moved(began_s), length_s) for began_s, length_s in self.downtimes]
        self.steps_since_mark_s += step_s


def _mover(now_s: float, step_s: float, downtimes: list[tuple[float, float]]) -> Callable[[float], float]:
    def moved(time_s: float) -> float:
        if step_s > 0:
            return min(time_s + step_s, now_s)
        # A step back may undo a downtime that never was, the clock having started ahead.
        doubtful_s = sum(length_s for began_s, length_s in downtimes if began_s >= time_s)
        return min(time_s + step_s + doubtful_s, time_s, now_s)

    return moved
