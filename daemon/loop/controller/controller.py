"""What a person can ask of the daemon, and what it does unasked. One thread calls all of this."""

from collections.abc import Callable
from dataclasses import replace

from bolusd.daemon.daily import iso_time
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.alarms import update_alarms
from bolusd.daemon.loop.controller.between_meals import FollowUps, LiveForecast
from bolusd.daemon.loop.controller.courier import Courier
from bolusd.daemon.loop.controller.desk import Asking, Desk
from bolusd.daemon.loop.controller.low_guard import LowGuard
from bolusd.daemon.loop.controller.methods import starting_model
from bolusd.daemon.loop.controller.monitor import Monitor
from bolusd.daemon.loop.controller.snapshots import Snapshots
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import (
    VERSION,
    Change,
    Closed,
    MealChanged,
    MealRecord,
    Source,
    Status,
)
from bolusd.daemon.loop.journal.store import Journal, JournalError
from bolusd.daemon.loop.state import account as rules
from bolusd.daemon.loop.state.account import LoggedEntry
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.reasons import Note
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import Settings
from bolusd.daemon.units import glucose_text
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import Cgm, Pump
from bolusd.safety import gate
from bolusd.safety.glucose import allows_second_offer, read_trace
from bolusd.safety.insulin import round_down_mu
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import MINUTE_S, MU_PER_U, Meal

MAX_LOGGED_U = 100.0
MAX_MEAL_AGO_MIN = 240
MAX_LOGGED_AGO_MIN = 360
METER_MG_DL = (10.0, 900.0)
_TAKEN_FOR = {
    Change.SAME_FOOD: Note.SAME_FOOD,
    Change.FURTHER_PART: Note.FURTHER_PART,
    Change.NEW_GRAMS: Note.NEW_GRAMS,
}


class Controller:
    """Methods raise BadInput for an impossible request and Failure if the journal cannot take it."""

    def __init__(
        self,
        settings: Settings,
        journal: Journal,
        cgm: Cgm,
        pump: Pump,
        clock: Clock,
        model: Model | None = None,
    ) -> None:
        """`model` stands in for the file that the settings name."""
        self.settings, self.clock = settings, clock
        model = model or starting_model(settings)
        self.recorder = recorder = Recorder(journal, clock)
        self.state = recorder.state
        self.monitor = monitor = Monitor(settings, recorder, cgm, pump, clock)
        self.snapshots = snapshots = Snapshots(settings, recorder, monitor)
        # Whether something that could forbid a dose is waiting behind the present request.
        self.is_interrupted: Callable[[], bool] = lambda: False
        self.desk = Desk(settings, recorder, snapshots)
        self.courier = Courier(
            settings.limits, recorder, monitor, snapshots, pump, lambda: self.is_interrupted()
        )
        self.live_forecast = LiveForecast(settings, self.state, snapshots, self.desk)
        self._follow_ups = FollowUps(settings, self.state, monitor, snapshots, self.desk, self.courier)
        self._low_guard = LowGuard(
            settings, recorder, monitor, snapshots, pump, lambda: self.is_interrupted()
        )
        self._due: dict[str, float | None] = {}  # scheduled meals that wait for another proposal to end

        recorder.note(entries.Started(VERSION, to_plain(settings)))
        if model:
            self.use_model(model)
        self.courier.doubt_what_was_in_flight()
        for case in self.state.proposals:
            recorder.note(Closed(case.decided.id, Status.EXPIRED, Note.RESTARTED.reason()))

    @property
    def model(self) -> Model | None:
        return self.desk.model

    def use_model(self, model: Model) -> None:
        """Its text goes into the journal first, so that every decision can be replayed."""
        if self.recorder.journal.latest_row(entries.ModelStored, model.checksum) is None:
            self.recorder.note(entries.ModelStored(model.checksum, model.text))
        self.desk.model = model

    def tick(self) -> None:
        """Everything that happens unasked. Call it every few seconds."""
        try:
            self.act()
        except JournalError:  # any other error ends the daemon, and nothing may be written after it
            self.update_alarms()
            raise
        self.update_alarms()

    def act(self) -> None:
        """The part of a tick that doses depend on."""
        self.recorder.flush(only_if_due=True)
        self.monitor.read(only_if_due=True)
        self.state.forget_old(self.clock.now_s(), self.monitor.clock_is_trusted)
        self.desk.close_lapsed(self.clock.now_s())
        if self.settings.guards_lows:
            self._low_guard.turn(self.clock.now_s())
        self._offer_the_rest()
        self._propose_due()
        if self.settings.follow_up:
            self._follow_ups.turn()

    def update_alarms(self) -> None:
        update_alarms(self.settings, self.recorder, self.snapshots, self.live_forecast)

    def meal(
        self,
        carbs_g: float | None,
        meal_id: str | None = None,
        by: str = "",
        note: str = "",
        ago_min: float = 0.0,
        another: bool = False,
    ) -> Case:
        self._check_carbs(carbs_g)
        _check_ago(ago_min, MAX_MEAL_AGO_MIN)
        if meal_id is not None and (spent := self.desk.commanded_for(meal_id)):
            spent = replace(spent, decided=replace(spent.decided, meal_id=meal_id))
            when = iso_time(spent.time_s, self.settings.zone)[:16].replace("T", " ")
            return _with_reason(spent, Note.REPEATED_ID.reason(when))
        return self._announce(carbs_g, meal_id, Source.ANNOUNCED, by, note, ago_min, another)

    def scheduled_meal(self, carbs_g: float | None, meal_id: str) -> Case | None:
        """None if it has come up before, as it does in a repeated hour, or must wait for another proposal."""
        if self.recorder.journal.latest_row(entries.MealDue, meal_id) or self.desk.commanded_for(meal_id):
            return None
        self.recorder.commit(entries.MealDue(meal_id))
        self._due[meal_id] = carbs_g
        return self._propose_due()

    def revise(
        self, meal_id: str, carbs_g: float | None = None, ago_min: float | None = None, by: str = ""
    ) -> Case:
        """With neither grams nor a time, it asks for the rest."""
        self._check_carbs(carbs_g)
        _check_ago(ago_min or 0, MAX_MEAL_AGO_MIN)
        self._look()
        account = next((a for a in self.snapshots.intake().accounts if meal_id in a.meal.ids), None)
        if account is None:
            raise BadInput(f"there is no meal {meal_id!r} in the last day; `bolusd status` lists their IDs")
        time_s = None if ago_min is None else self.clock.now_s() - ago_min * MINUTE_S
        meal = rules.revised(account.meal, carbs_g, time_s)
        change = Change.REST if carbs_g is None and ago_min is None else Change.REVISED
        asking = Asking(self.recorder.new_id(), meal_id, Source.REVISED, by)
        self.recorder.commit(MealChanged(meal_id, change, meal, by))
        note = Note.NOT_EATEN if meal.is_not_eaten else Note.REVISED
        notes = (note.reason(),) if change is Change.REVISED or meal.is_not_eaten else ()
        return self.desk.propose_for_meal(meal.key, asking, notes)

    def confirm(self, decision_id: str, by: str = "", dose_u: float | None = None) -> Case:
        case = self.desk.find(decision_id)
        self.monitor.check_clock()
        self.desk.close_lapsed(self.clock.now_s())
        if case.status is not Status.PROPOSED:
            return _with_reason(case, Note.ALREADY_CLOSED.reason())
        if dose_u is not None and not 0 <= dose_u <= case.dose_mu / MU_PER_U:
            raise BadInput(
                f"a dose can only be lowered, so it must be from 0 to the {case.dose_mu / MU_PER_U:g} U proposed. "
                "Nothing was given, and the proposal still waits"
            )
        dose_mu = None if dose_u is None else round_down_mu(dose_u, case.decided.situation.snapshot.steps)
        if dose_mu == 0:
            return self.cancel(decision_id, by)
        self.courier.deliver(case, by, attended=True, dose_mu=dose_mu)
        case.reasons = tuple(dict.fromkeys((*case.reasons, *self.snapshots.settings_warnings())))
        return case

    def cancel(self, decision_id: str, by: str = "") -> Case:
        """Withdraws a proposal, or any decision's meal that is short and should get no more.

        Alarms name meals, so a meal's ID stands for its newest decision.
        """
        named = [a for a in self.snapshots.intake().accounts if decision_id in a.meal.ids and a.decision_id]
        if named and decision_id not in self.state.cases:
            decision_id = named[0].decision_id
        case = self.desk.find(decision_id)
        account = self.snapshots.intake().account(case.meal_key)
        if case.status is not Status.PROPOSED and not (account and account.lacks_insulin):
            return _with_reason(case, Note.ALREADY_CLOSED.reason())
        its_own = [waiting for waiting in self.state.proposals if waiting.meal_key == case.meal_key]
        for withdrawn_id in dict.fromkeys((decision_id, *(waiting.decided.id for waiting in its_own))):
            self.recorder.note(Closed(withdrawn_id, Status.CANCELLED, Note.CANCELLED.reason(), by))
        if account and (smaller := rules.without_undosed_part(account)):
            self.recorder.note(MealChanged(smaller.id, Change.PART_CANCELLED, smaller, by))
        return case

    def pause(self, by: str = "") -> None:
        self._note_or_warn(entries.Paused(True, by))

    def resume(self, by: str = "") -> None:
        self.recorder.commit(entries.Paused(False, by))

    def log(
        self,
        insulin_u: float | None,
        carbs_g: float | None,
        by: str = "",
        note: str = "",
        ago_min: float = 0.0,
        meter_mg_dl: float | None = None,
    ) -> LoggedEntry:
        self._check_carbs(carbs_g)
        _check_ago(ago_min, MAX_LOGGED_AGO_MIN)
        if insulin_u is not None and not 0 <= insulin_u <= MAX_LOGGED_U:
            raise BadInput(f"logged insulin must be from 0 to {MAX_LOGGED_U:g} U")
        if meter_mg_dl is not None and not METER_MG_DL[0] <= meter_mg_dl <= METER_MG_DL[1]:
            lowest, highest = (glucose_text(mg_dl, self.settings.units) for mg_dl in METER_MG_DL)
            raise BadInput(f"a meter value must be from {lowest} to {highest}; check the value and its unit")
        if not (insulin_u or carbs_g or meter_mg_dl or note.strip()):
            raise BadInput("there is nothing to log: give insulin, carbohydrate, a meter value or a note")
        self.monitor.check_clock()
        entry = entries.Logged(
            *(by, insulin_u, carbs_g, note, f"log-{self.recorder.new_id()}", ago_min, meter_mg_dl),
            clock_in_doubt=not self.monitor.clock_is_trusted,
        )
        accounts, now_s = self.snapshots.intake().accounts, self.clock.now_s()
        item = LoggedEntry(entry.id, now_s - ago_min * MINUTE_S, entry)
        meal = rules.place_logged(item, accounts) if carbs_g else None
        self._note_or_warn(entry, *([MealChanged(meal.id, Change.LOGGED, meal, by)] if meal else []))
        return item

    def retract(self, entry_id: str, by: str = "") -> LoggedEntry:
        item = self.state.logged.get(entry_id)
        if item is None and (
            entry_id in self.state.cases
            or any(entry_id in a.meal.ids for a in self.state.meals.accounts.values())
        ):
            raise BadInput(
                f"{entry_id!r} is a meal or a dose of the pump's, and only a logged entry can be retracted. "
                "Change a meal with `bolusd revise`"
            )
        if item is None:
            raise BadInput(
                f"there is no logged entry {entry_id!r} in the last day; `bolusd status` lists them"
            )
        if item.entry.is_settled:
            raise BadInput(
                f"{entry_id!r} is insulin that the pump gave, recorded by `settle`, so it cannot be retracted"
            )
        if item.is_retracted:
            raise BadInput(f"{entry_id!r} has already been retracted")
        self.recorder.commit(entries.Retracted(entry_id, by))
        return self.state.logged[entry_id]

    def settle(self, delivered_u: float, by: str = "") -> float:
        if not 0 <= delivered_u <= MAX_LOGGED_U:
            raise BadInput(f"the amount must be from 0 to {MAX_LOGGED_U:g} U")
        return self.courier.settle(delivered_u, by)

    def _announce(
        self,
        carbs_g: float | None,
        meal_id: str | None,
        source: Source,
        by: str,
        note: str = "",
        ago_min: float = 0.0,
        another: bool = False,
    ) -> Case:
        self._look()
        now_s, intake, decision_id = self.clock.now_s(), self.snapshots.intake(), self.recorder.new_id()
        asking = Asking(decision_id, meal_id or decision_id, source, by, note)
        new = MealRecord.announced(
            decision_id, asking.meal_id, Meal(now_s - ago_min * MINUTE_S, carbs_g), now_s
        )
        change, meal = rules.place(new, intake.accounts, intake.logged, another, source is Source.ANNOUNCED)
        self._check_carbs(meal.carbs_g)
        before = intake.account(meal.key)
        for waiting in self.state.proposals:
            if before and before.meal == meal and waiting.meal_key == meal.key:
                return replace(waiting, decided=replace(waiting.decided, meal_id=asking.meal_id))
        if another and (mistaken := rules.without_wrong_guess(new, intake.accounts)):
            self.recorder.note(MealChanged(mistaken.id, Change.REVISED, mistaken, by))
        # It counts even while the disk fails, or a retry would pass for a new meal that is on time.
        self.recorder.note(MealChanged(asking.meal_id, change, meal, by))

        began = iso_time(meal.time_s, self.settings.zone)[11:16]
        notes: tuple[Reason, ...] = (
            (_TAKEN_FOR[change].reason(began, meal.carbs_g),) if change in _TAKEN_FOR else ()
        )
        notes += (Note.REPEAT.reason(),) if meal.may_be_repeat else ()
        asks = [Note.SCHEDULED_MEAL.reason()] if source is Source.SCHEDULED else []
        if not another and (earlier := rules.may_really_be(meal, intake.accounts, now_s)):
            asks.append(Note.EARLIER_UNCOVERED.reason(earlier.id))
        case = self.desk.propose_for_meal(meal.key, asking, notes, tuple(asks))
        is_unattended = self.settings.mode == "auto" and not (asks or case.decided.verdict.needs_person)
        if case.status is Status.PROPOSED and is_unattended:
            self.courier.deliver(case, by="auto", attended=False)
        return case

    def _propose_due(self) -> Case | None:
        self.desk.close_lapsed(self.clock.now_s())
        if not self._due or self.state.proposals:
            return None
        meal_id, carbs_g = self._due.popitem()
        return self._announce(carbs_g, meal_id, Source.SCHEDULED, "schedule")

    def _offer_the_rest(self) -> None:
        """To the oldest meal that is short, as it is the first to run out of time."""
        accounts, limits = self.state.meals.accounts.values(), self.settings.limits
        if self.state.proposals or not any(a.was_kept and not a.was_offered for a in accounts):
            return
        # Twice: the one offer must not be spent on a state that a fresh read would overturn.
        for fresh in (False, True):
            if fresh:
                self.monitor.read()
            short = self.snapshots.intake().short(self.clock.now_s())
            due = [account.meal for account in short if not (account.was_offered or account.is_misdated)]
            if not due:
                return
            snapshot = self.snapshots.take() if fresh else self.snapshots.glance()
            trace = read_trace(snapshot.readings, snapshot.now_s, limits, snapshot.meters)
            if not allows_second_offer(trace) or gate.standing_refusals(trace, snapshot, limits):
                return
        asking = Asking(self.recorder.new_id(), due[-1].id, Source.SECOND_OFFER, "bolusd")
        self.desk.propose_for_meal(due[-1].key, asking, asks=(Note.SECOND_OFFER.reason(),))

    def _look(self) -> None:
        self.monitor.read()
        self.desk.close_lapsed(self.clock.now_s())

    def _check_carbs(self, carbs_g: float | None) -> None:
        if carbs_g is not None and not 0 <= carbs_g <= self.settings.limits.max_carbs_g:
            raise BadInput(Rule.CARBS_OUT_OF_BOUNDS.reason(self.settings.limits.max_carbs_g).message)

    def _note_or_warn(self, *facts: entries.Entry) -> None:
        for fact in facts:
            self.recorder.note(fact)
        if self.recorder.fault:
            raise Failure(
                f"this counts from now, so do not repeat it, but a restart would lose it: {self.recorder.fault}"
            )


def _check_ago(ago_min: float, most_min: int) -> None:
    if not 0 <= ago_min <= most_min:
        raise BadInput(f"the time must be from 0 to {most_min} minutes ago")


def _with_reason(case: Case, reason: Reason) -> Case:
    return replace(case, reasons=(reason, *case.reasons))
