"""The daemon's memory of the last day: a pure fold over the journal's entries, the same live and at start-up."""

from bisect import insort
from dataclasses import dataclass, field, replace

from bolusd.daemon.loop import entries
from bolusd.daemon.loop.entries import Alarm, Attempt, Decided, Entry, Source, Status
from bolusd.daemon.loop.reasons import MISSING_GLUCOSE_CODES, outcome
from bolusd.safety.delivery import Delivery, Stage
from bolusd.safety.gate import Proposal
from bolusd.safety.limits import OFFER_AGAIN_S
from bolusd.safety.pump import ReservoirMark
from bolusd.safety.reasons import Reason
from bolusd.safety.records import HOUR_S, MINUTE_S, BasalRate, Dose, Meal, PumpBolus, Reading

LOOK_BACK_S = 24 * HOUR_S
# Longer than the devices are asked for, so that a record is never taken for new a second time.
MEMORY_S = LOOK_BACK_S + 2 * HOUR_S
# In `advise` mode, a meal counts as eaten once the person gives a bolus this soon after the advice.
ADVICE_TAKEN_S = 30 * MINUTE_S


@dataclass(slots=True)
class Case:
    """A decision and what has become of it."""

    decided: Decided
    time_s: float
    status: Status
    dose_mu: int
    reasons: tuple[Reason, ...]
    confirmed_by: str | None = None
    delivery: Delivery | None = None
    outcome: Reason | None = None
    insulin_since: bool = False

    @classmethod
    def of(cls, decided: Decided) -> "Case":
        now_s = decided.situation.snapshot.now_s
        return cls(decided, now_s, decided.status, decided.verdict.dose_mu, decided.reasons)

    @property
    def meal(self) -> Meal:
        return self.decided.situation.meal

    def proposal(self) -> Proposal:
        decided = self.decided
        return Proposal(
            decided.id, self.time_s, self.meal.carbs_g, decided.request, self.dose_mu, self.insulin_since
        )

    def confirm(self, confirmed: entries.Confirmed) -> None:
        verdict = confirmed.verdict
        self.confirmed_by, self.dose_mu = confirmed.by, verdict.dose_mu
        notes = tuple(reason for reason in self.decided.reasons if reason not in self.decided.verdict.reasons)
        self.reasons = verdict.reasons + notes
        if not verdict.dose_mu:
            self.status = Status.REFUSED

    def follow(self, attempt: Attempt) -> None:
        delivery = self.delivery = attempt.delivery
        self.dose_mu = delivery.programmed_mu
        if delivery.stage is not Stage.SETTLED:
            self.status = Status.SENT if delivery.stage is Stage.SENT else Status.UNCERTAIN
        else:
            self.status = Status.DELIVERED if delivery.delivered_mu else Status.NOT_DELIVERED
        self.outcome = outcome(delivery, attempt.detail)

    def close(self, closed: entries.Closed) -> None:
        self.status, self.dose_mu, self.reasons = closed.status, 0, (closed.reason,)


@dataclass(frozen=True, slots=True)
class Uncovered:
    """A meal that was refused for low or missing glucose, and has probably been eaten."""

    decision_id: str
    meal_id: str
    meal: Meal
    offered: bool = False


@dataclass(slots=True)
class Ledger:
    readings: list[Reading] = field(default_factory=list)
    set_aside: dict[float, float] = field(default_factory=dict)  # from a reading's time to when it came
    records: dict[tuple[str, str], PumpBolus] = field(default_factory=dict)  # by pump and key
    misdated: set[tuple[str, str]] = field(default_factory=set)  # journalled before a clock step
    last_basal: BasalRate | None = None
    last_mark: ReservoirMark | None = None
    steps_since_mark_s: float = 0.0
    pen_doses: list[Dose] = field(default_factory=list)
    eaten: dict[str, Meal] = field(default_factory=dict)  # never a refused, cancelled or expired meal
    cases: dict[str, Case] = field(default_factory=dict)
    attempts: dict[str, Attempt] = field(default_factory=dict)
    uncovered: Uncovered | None = None
    paused_by: str | None = None
    stepped_s: float | None = None
    alarms: tuple[Alarm, ...] = ()
    revision: int = 0

    def apply(self, time_s: float, entry: Entry) -> None:
        self.revision += 1
        match entry:
            case entries.CgmRead():
                for reading in entry.readings:
                    insort(self.readings, reading, key=lambda r: r.time_s)
                self.set_aside.update((reading.time_s, time_s) for reading in entry.set_aside)
            case entries.PumpRead():
                self._pump_read(entry)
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

    def forget_old(self, now_s: float) -> None:
        """Keeps memory flat. An unsettled delivery is never forgotten."""
        cut_s = now_s - MEMORY_S
        self.readings = [reading for reading in self.readings if reading.time_s >= cut_s]
        self.set_aside = {time_s: came_s for time_s, came_s in self.set_aside.items() if came_s >= cut_s}
        self.records = {key: record for key, record in self.records.items() if record.time_s >= cut_s}
        self.misdated &= self.records.keys()
        self.pen_doses = [dose for dose in self.pen_doses if dose.time_s >= cut_s]
        self.eaten = {key: meal for key, meal in self.eaten.items() if meal.time_s >= cut_s}
        self.cases = {key: case for key, case in self.cases.items() if case.time_s >= cut_s}
        self.attempts = {
            key: attempt
            for key, attempt in self.attempts.items()
            if attempt.delivery.time_s >= cut_s or attempt.delivery.stage is not Stage.SETTLED
        }
        if self.uncovered and now_s - self.uncovered.meal.time_s > OFFER_AGAIN_S:
            self.uncovered = None

    def _pump_read(self, read: entries.PumpRead) -> None:
        for record in read.boluses:
            key = (read.pump_id, record.key)
            known = self.records.get(key)
            if known is None or record.delivered_mu > known.delivered_mu:
                self._insulin_given(record.time_s + record.duration_s)
            self.records[key] = record
            self.misdated.discard(key)
        if read.basal:
            self.last_basal = read.basal[-1]
        if read.mark:
            self.last_mark, self.steps_since_mark_s = read.mark, 0.0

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
        if not dosed_lately and any(reason.code in MISSING_GLUCOSE_CODES for reason in case.reasons):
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

    def _clock_stepped(self, time_s: float, step_s: float) -> None:
        """Insulin moves with the clock, so that no dose ages by a step.

        Readings are read afresh, and meals are forgotten: misdated food could enlarge a dose.
        """
        self.stepped_s = time_s
        self.readings, self.eaten, self.last_basal, self.uncovered = [], {}, None, None
        self.misdated = set(self.records)
        self.records = {key: replace(r, time_s=r.time_s + step_s) for key, r in self.records.items()}
        self.pen_doses = [replace(dose, time_s=dose.time_s + step_s) for dose in self.pen_doses]
        for key, attempt in self.attempts.items():
            moved = replace(attempt.delivery, time_s=attempt.delivery.time_s + step_s)
            self.attempts[key] = replace(attempt, delivery=moved)
        for case in self.cases.values():
            case.time_s += step_s
        self.steps_since_mark_s += step_s
