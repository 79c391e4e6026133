"""The daemon's memory of the last day: a pure fold over the journal's entries, the same live and at start-up."""

from bisect import insort
from dataclasses import dataclass, field, replace

from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import Alarm, Attempt, Decided, Entry, Source, Status
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.reasons import UNCOVERING_CODES
from bolusd.safety.delivery import Stage
from bolusd.safety.limits import OFFER_AGAIN_S
from bolusd.safety.pump import ReservoirMark
from bolusd.safety.records import HOUR_S, MINUTE_S, BasalRate, Dose, Meal, PumpBolus, Reading

LOOK_BACK_S = 24 * HOUR_S
# Longer than the devices are asked for, so that a record is never taken for new a second time.
MEMORY_S = LOOK_BACK_S + 2 * HOUR_S
# Ages from a device's own clock wobble by seconds from one read to the next.
SAME_TIME_S = 30.0
# In `advise` mode, a meal counts as eaten once the person gives a bolus this soon after the advice.
ADVICE_TAKEN_S = 30 * MINUTE_S


@dataclass(frozen=True, slots=True)
class Uncovered:
    """A meal that was refused for low or missing glucose, and has probably been eaten."""

    decision_id: str
    meal_id: str
    meal: Meal
    offered: bool = False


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
    pen_doses: list[Dose] = field(default_factory=list)
    eaten: dict[str, Meal] = field(default_factory=dict)  # never a refused, cancelled or expired meal
    cases: dict[str, Case] = field(default_factory=dict)
    attempts: dict[str, Attempt] = field(default_factory=dict)
    uncovered: Uncovered | None = None
    paused_by: str | None = None
    stepped_s: float | None = None
    downtimes: list[tuple[float, float]] = field(
        default_factory=list
    )  # when each began, and its seeming length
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
            case entries.Logged():
                self._logged(time_s, entry)
            case entries.Decided():
                self._decided(entry)
            case entries.Confirmed() if case := self.cases.get(entry.proposal.id):
                case.confirm(entry)
                self._note_if_uncovered(case)
            case entries.Attempt():
                self._attempt(entry)
            case entries.Closed():
                self._closed(entry)
            case entries.Paused():
                self.paused_by = entry.by if entry.paused else None
            case entries.ClockStepped():
                self._clock_stepped(time_s, entry.step_s)
            case entries.Alarms():
                self.alarms = entry.alarms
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

    def forget_old(self, now_s: float, clock_is_trusted: bool) -> None:
        """Keeps memory flat. Insulin is forgotten only by a trusted clock, and an unsettled delivery never."""
        cut_s = now_s - MEMORY_S
        self.readings = [reading for reading in self.readings if reading.time_s >= cut_s]
        self.set_aside = {time_s: came_s for time_s, came_s in self.set_aside.items() if came_s >= cut_s}
        self.eaten = {key: meal for key, meal in self.eaten.items() if meal.time_s >= cut_s}
        self.cases = {key: case for key, case in self.cases.items() if case.time_s >= cut_s}
        if self.uncovered and now_s - self.uncovered.meal.time_s > OFFER_AGAIN_S:
            self.uncovered = None
        if clock_is_trusted:
            self.records = {key: record for key, record in self.records.items() if record.time_s >= cut_s}
            self.misdated &= self.records.keys()
            self.pen_doses = [dose for dose in self.pen_doses if dose.time_s >= cut_s]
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
                self._insulin_given(record.time_s + record.duration_s)
            self.records[key] = record
            self.misdated.discard(key)
        if read.basal:
            self.last_basal = read.basal[-1]

    def _logged(self, time_s: float, logged: entries.Logged) -> None:
        if logged.insulin_u:
            self.pen_doses.append(Dose(time_s, logged.insulin_u))
            self._insulin_given(time_s)
        if logged.carbs_g:
            self.eaten[f"logged-{self.revision}"] = Meal(time_s, logged.carbs_g)

    def _insulin_given(self, time_s: float) -> None:
        for case in self.proposals:
            case.insulin_since = True
        # A bolus a moment before the announcement was for that meal too.
        if self.uncovered and time_s >= self.uncovered.meal.time_s - 5 * MINUTE_S:
            self.uncovered = None
        advised = [
            c for c in self.cases.values() if c.status is Status.ADVISED and c.time_s <= time_s + MINUTE_S
        ]
        if advised and time_s - advised[-1].time_s <= ADVICE_TAKEN_S:
            self.eaten[advised[-1].decided.meal_id] = advised[-1].meal

    def _decided(self, decided: Decided) -> None:
        case = self.cases[decided.id] = Case.of(decided)
        self._note_if_uncovered(case)
        if self.uncovered and self.uncovered.meal_id == decided.meal_id and case.status is not Status.REFUSED:
            self.uncovered = replace(self.uncovered, decision_id=decided.id, offered=True)
        elif self.uncovered and decided.source is Source.SECOND_OFFER:
            self.uncovered = replace(self.uncovered, offered=True)

    def _note_if_uncovered(self, case: Case) -> None:
        decided = case.decided
        if case.status is not Status.REFUSED or decided.source is not Source.ANNOUNCED:
            return
        # A meal like one just dosed is more likely a repeat than a meal without insulin.
        dosed_lately = any(
            case.time_s - dose.time_s < 15 * MINUTE_S for dose in decided.situation.snapshot.boluses
        )
        if not dosed_lately and any(reason.code in UNCOVERING_CODES for reason in case.reasons):
            self.uncovered = Uncovered(decided.id, decided.meal_id, case.meal)

    def _attempt(self, attempt: Attempt) -> None:
        delivery = attempt.delivery
        self.attempts[delivery.command_id] = attempt
        if case := self.cases.get(delivery.command_id):
            case.follow(attempt)
            if delivery.stage is Stage.INTENT:
                self.eaten[attempt.meal_id] = case.meal
        if delivery.counted_mu == 0:
            self.eaten.pop(attempt.meal_id, None)
        elif delivery.stage is not Stage.INTENT:
            self._insulin_given(delivery.time_s)

    def _closed(self, closed: entries.Closed) -> None:
        if case := self.cases.get(closed.id):
            case.close(closed)
        if self.uncovered and self.uncovered.decision_id == closed.id and closed.status is Status.CANCELLED:
            self.uncovered = None

    def _restarted(self, time_s: float, stopped_s: float) -> None:
        downtime_s = max(time_s - stopped_s, 0)
        self.downtimes.append((stopped_s, downtime_s))
        # If the clock had gone back and no pump has vouched for it since, it may simply be right again.
        if (regained_s := min(downtime_s, -self.steps_since_mark_s)) > 0:
            self._move_insulin(time_s, regained_s)

    def _clock_stepped(self, time_s: float, step_s: float) -> None:
        """Readings are read afresh, and meals are forgotten: misdated food could enlarge a dose."""
        self.stepped_s = time_s
        self.readings, self.last_basal, self.uncovered = [], None, None
        for case in self.cases.values():
            case.time_s += step_s
        self._move_insulin(time_s, step_s)

    def _move_insulin(self, now_s: float, step_s: float) -> None:
        """Insulin moves with the clock, so that no dose ages by a step."""
        downtimes = self.downtimes

        def moved(time_s: float) -> float:
            if step_s > 0:
                return min(time_s + step_s, now_s)
            # A step back may undo a downtime that never was, the clock having started ahead.
            doubtful_s = sum(length_s for began_s, length_s in downtimes if began_s >= time_s)
            return min(time_s + step_s + doubtful_s, time_s, now_s)

        self.eaten, self.misdated = {}, set(self.records)
        self.records = {key: replace(r, time_s=moved(r.time_s)) for key, r in self.records.items()}
        self.pen_doses = [replace(dose, time_s=moved(dose.time_s)) for dose in self.pen_doses]
        for key, attempt in self.attempts.items():
            delivery = replace(attempt.delivery, time_s=moved(attempt.delivery.time_s))
            self.attempts[key] = replace(attempt, delivery=delivery)
        self.downtimes = [(moved(began_s), length_s) for began_s, length_s in downtimes]
        self.steps_since_mark_s += step_s
