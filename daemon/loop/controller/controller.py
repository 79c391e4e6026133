"""The way of one meal, from its announcement to the one pump command. One thread calls all of this."""

import logging
from collections.abc import Callable
from dataclasses import replace

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.alarms import update_alarms
from bolusd.daemon.loop.controller.methods import method_of, ratios_at, starting_model
from bolusd.daemon.loop.controller.monitor import Monitor
from bolusd.daemon.loop.controller.reservoir import set_mark
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import VERSION, Attempt, Closed, Decided, Source, Status
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.reasons import Hold, Note
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import BolusResult, Cgm, Pump
from bolusd.safety import gate
from bolusd.safety.delivery import Delivery, Reply, Stage, after_reply, after_supervisor
from bolusd.safety.glucose import allows_second_offer, read_trace
from bolusd.safety.pump import mark_reservoir
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import MU_PER_U, Meal

log = logging.getLogger(__name__)

MAX_LOGGED_U = 100.0
_ASKS_A_PERSON = {Source.SCHEDULED: Note.SCHEDULED_MEAL, Source.SECOND_OFFER: Note.SECOND_OFFER}


class Controller:
    """Methods raise BadInput for an impossible request and Failure if the journal cannot take it."""

    def __init__(self, settings: Settings, journal: Journal, cgm: Cgm, pump: Pump, clock: Clock) -> None:
        self.settings, self.clock, self._pump = settings, clock, pump
        self.model = starting_model(settings)
        self.recorder = Recorder(journal, clock)
        self.state = self.recorder.state
        self.monitor = Monitor(settings, self.recorder, cgm, pump, clock)
        # Whether something that could forbid a dose is waiting behind the present request.
        self.is_interrupted: Callable[[], bool] = lambda: False
        self.recorder.note(entries.Started(VERSION, to_plain(settings)))
        if self.model:
            self.use_model(self.model)
        for attempt in self.state.unsettled:
            if attempt.delivery.stage is Stage.INTENT:
                self._record_reply(attempt, BolusResult(Reply.UNKNOWN, "the daemon stopped while sending it"))
        for case in self.state.proposals:
            self.recorder.note(Closed(case.decided.id, Status.EXPIRED, Note.RESTARTED.reason()))

    def use_model(self, model: Model) -> None:
        """Its text goes into the journal first, so that every decision can be replayed."""
        if self.recorder.journal.latest_row(entries.ModelStored, model.checksum) is None:
            self.recorder.note(entries.ModelStored(model.checksum, model.text))
        self.model = model

    def tick(self) -> None:
        """Everything that happens unasked. Call it every few seconds."""
        self.recorder.flush()
        self.monitor.read(only_if_due=True)
        self.state.forget_old(self.clock.now_s(), self.monitor.clock_is_trusted)
        self._close_lapsed()
        self._offer_again()
        update_alarms(self.settings, self.recorder, self.monitor)

    def meal(self, carbs_g: float | None, meal_id: str | None = None, by: str = "", note: str = "") -> Case:
        self._check_carbs(carbs_g)
        if meal_id is not None and (earlier := self._earlier_answer(meal_id, carbs_g)):
            return earlier
        case = self._propose(carbs_g, meal_id, Source.ANNOUNCED, by, note)
        if self.settings.mode == "auto" and case.status is Status.PROPOSED and not _asks_a_person(case):
            self._deliver(case, by="auto", attended=False)
        return case

    def scheduled_meal(self, carbs_g: float | None, meal_id: str) -> Case | None:
        """None if this one has come up before, as it does in a repeated hour."""
        if self.recorder.journal.latest_row(entries.MealDue, meal_id) or self._earlier_answer(
            meal_id, carbs_g
        ):
            return None
        self.recorder.commit(entries.MealDue(meal_id))
        return self._propose(carbs_g, meal_id, Source.SCHEDULED, "schedule")

    def confirm(self, decision_id: str, by: str = "") -> Case:
        case = self._find(decision_id)
        self.monitor.check_clock()
        self._close_lapsed()
        if case.status is not Status.PROPOSED:
            return _with_reason(case, Note.ALREADY_CLOSED.reason())
        self._deliver(case, by, attended=True)
        return case

    def cancel(self, decision_id: str, by: str = "") -> Case:
        """Withdraws a proposal, or an uncovered meal that was not eaten after all."""
        case, uncovered = self._find(decision_id), self.state.uncovered
        if case.status is not Status.PROPOSED and not (uncovered and uncovered.decision_id == decision_id):
            return _with_reason(case, Note.ALREADY_CLOSED.reason())
        self.recorder.note(Closed(decision_id, Status.CANCELLED, Note.CANCELLED.reason(), by))
        return case

    def pause(self, by: str = "") -> None:
        self._note_or_warn(entries.Paused(True, by))

    def resume(self, by: str = "") -> None:
        self.recorder.commit(entries.Paused(False, by))

    def log(self, insulin_u: float | None, carbs_g: float | None, by: str = "", note: str = "") -> None:
        self._check_carbs(carbs_g)
        if insulin_u is not None and not 0 <= insulin_u <= MAX_LOGGED_U:
            raise BadInput(f"logged insulin must be from 0 to {MAX_LOGGED_U:g} U")
        if not insulin_u and not carbs_g:
            raise BadInput("there is nothing to log: give insulin, carbohydrate or both")
        self.monitor.check_clock()
        self._note_or_warn(entries.Logged(by, insulin_u, carbs_g, note))

    def settle(self, delivered_u: float, by: str = "") -> float:
        """Record what the pump's screen shows of an uncertain delivery or an unexplained reservoir drop.

        Returns the units counted, which are never fewer than the reservoir has lost.
        """
        if not 0 <= delivered_u <= MAX_LOGGED_U:
            raise BadInput(f"the amount must be from 0 to {MAX_LOGGED_U:g} U")
        self.monitor.read()
        attempt, pump = next(iter(self.state.unsettled), None), self.monitor.pump_state
        if attempt is None and not self.state.reservoir.unexplained_mu:
            raise BadInput("nothing is waiting to be settled; record a pen dose with `bolusd log`")
        if (attempt and attempt.delivery.stage is Stage.SENT) or (pump and pump.bolusing):
            raise BadInput("the bolus may still be running or about to show in history; wait a few minutes")
        shown_mu = round(delivered_u * MU_PER_U)
        if attempt and shown_mu > attempt.delivery.programmed_mu:
            raise BadInput(
                f"only {attempt.delivery.programmed_mu / MU_PER_U:g} U was commanded; check the amount"
            )
        counted_mu = max(shown_mu, self.state.reservoir.unexplained_mu)
        # The surplus goes first: a crash in between then counts too much and not too little.
        if surplus_mu := counted_mu - (shown_mu if attempt else 0):
            self.recorder.commit(
                entries.Logged(by, surplus_mu / MU_PER_U, None, "missing from the pump's history")
            )
        if attempt:
            self.recorder.commit(
                replace(attempt, delivery=after_supervisor(attempt.delivery, shown_mu), by=by)
            )
        if pump and not self.monitor.pump_poll.fault:
            set_mark(self.recorder, pump)
        return counted_mu / MU_PER_U

    def _propose(
        self, carbs_g: float | None, meal_id: str | None, source: Source, by: str, note: str = ""
    ) -> Case:
        self.monitor.read()
        self._close_lapsed()
        uncovered = self.state.uncovered
        under_way = uncovered.meal if uncovered and uncovered.meal_id == meal_id else None
        situation = self.monitor.situation(Meal(self.clock.now_s(), carbs_g))
        situation = replace(
            situation, meal=Meal(under_way.time_s if under_way else situation.snapshot.now_s, carbs_g)
        )
        ratios = None if self.model else ratios_at(self.settings, situation.snapshot.now_s)
        decision = decide(situation, method_of(self.model, ratios), self.settings.limits)
        status, reasons = Status.PROPOSED, decision.reasons
        if not decision.verdict.dose_mu:
            status = Status.REFUSED
        elif self.settings.mode == "advise":
            status, reasons = Status.ADVISED, (*reasons, Note.ADVICE_ONLY.reason())
        elif ask := _ASKS_A_PERSON.get(Source.SECOND_OFFER if under_way else source):
            reasons = (*reasons, ask.reason())
        elif uncovered:
            reasons = (*reasons, Note.EARLIER_UNCOVERED.reason(uncovered.meal_id))
        # The journal's head makes the ID unique even across journals, as a pump that remembers IDs needs.
        head = self.recorder.journal.last_row()
        decision_id = f"{head.seq + 1}-{head.hash[:6]}" if head else "1"
        checksum = self.model.checksum if self.model else None
        decided = Decided(
            *(decision_id, meal_id or decision_id, source, by, note),
            *(situation, self.settings.limits, checksum, ratios, VERSION),
            *(status, decision.request, decision.verdict, reasons, decision.forecast),
        )
        self.recorder.commit(decided)
        log.info("decision %s: %s, %g U, %s", decision_id, status, decision.dose_u, [r.code for r in reasons])
        return self.state.cases[decision_id]

    def _deliver(self, case: Case, by: str, attended: bool) -> None:
        """The only way to the pump: a fresh snapshot, the gate, the intent on disk, one command."""
        self.monitor.read()
        snapshot, pump, proposal = self.monitor.snapshot(), self.monitor.pump_state, case.proposal()
        verdict, approval = gate.approve(proposal, snapshot, self.settings.limits)
        if verdict.needs_person and not attended:
            case.reasons = tuple(dict.fromkeys((*case.reasons, *verdict.reasons)))
            return
        self.recorder.commit(entries.Confirmed(by, proposal, snapshot, self.settings.limits, verdict))
        if approval is None or pump is None:
            return
        set_mark(self.recorder, pump)
        if self.is_interrupted():
            self.recorder.note(Closed(proposal.id, Status.REFUSED, Hold.INTERRUPTED.reason()))
            return
        earlier_keys = tuple(mark_reservoir(pump).delivered_mu)
        delivery = Delivery(proposal.id, snapshot.now_s, approval.dose_mu, pump.pump_id, earlier_keys)
        intent = Attempt(case.decided.meal_id, delivery, by=by)
        self.recorder.commit(intent)
        result = self._pump.bolus(approval)
        self.monitor.check_clock()
        self._record_reply(self.state.attempts[proposal.id], result)
        self.monitor.pump_poll.due_s = self.clock.monotonic_s()
        self._close_lapsed()

    def _record_reply(self, intent: Attempt, result: BolusResult) -> None:
        delivery = after_reply(intent.delivery, result.reply)
        log.info(
            "delivery %s of %d mU: %s %s",
            delivery.command_id,
            delivery.programmed_mu,
            result.reply,
            result.detail,
        )
        self.recorder.note(replace(intent, delivery=delivery, detail=result.detail))

    def _earlier_answer(self, meal_id: str, carbs_g: float | None) -> Case | None:
        """The decision that a repeated ID gets again, in place of a new one."""
        attempt = self.recorder.journal.latest(Attempt, meal_id)
        if attempt and attempt.delivery.was_commanded:
            return _with_reason(self._find(attempt.delivery.command_id), Note.REPEATED_ID.reason())
        self.monitor.check_clock()
        self._close_lapsed()
        for case in self.state.proposals:
            if case.decided.meal_id == meal_id:
                if case.meal.carbs_g == carbs_g:
                    return case
                self.recorder.note(Closed(case.decided.id, Status.CANCELLED, Note.REPLACED.reason()))
        return None

    def _find(self, decision_id: str) -> Case:
        if case := self.state.cases.get(decision_id):
            return case
        decided = self.recorder.journal.latest(Decided, decision_id) if decision_id else None
        if decided is None:
            raise BadInput(f"there is no decision {decision_id!r}; use the id that `bolusd meal` printed")
        case = Case.of(decided)
        attempt = self.recorder.journal.latest(Attempt, decided.meal_id)
        if attempt and attempt.delivery.command_id == decision_id:
            case.follow(attempt)
        elif case.status is Status.PROPOSED:
            case.close(Closed(decision_id, Status.EXPIRED, Rule.PROPOSAL_EXPIRED.reason()))
        return case

    def _close_lapsed(self) -> None:
        for case in self.state.proposals:
            if reason := gate.lapse(case.proposal(), self.clock.now_s(), self.settings.limits):
                self.recorder.note(Closed(case.decided.id, Status.EXPIRED, reason))

    def _offer_again(self) -> None:
        uncovered, limits = self.state.uncovered, self.settings.limits
        if uncovered is None or uncovered.offered:
            return
        # Twice: the one offer must not be spent on a state that a fresh read would overturn.
        for fresh in (False, True):
            self.monitor.read(only_if_due=not fresh)
            snapshot = self.monitor.snapshot()
            trace = read_trace(snapshot.readings, snapshot.now_s, limits)
            if not allows_second_offer(trace) or gate.standing_refusals(trace, snapshot, limits):
                return
        if self.state.uncovered:
            self._propose(uncovered.meal.carbs_g, uncovered.meal_id, Source.SECOND_OFFER, "bolusd")

    def _check_carbs(self, carbs_g: float | None) -> None:
        if carbs_g is not None and not 0 <= carbs_g <= self.settings.limits.max_carbs_g:
            raise BadInput(Rule.CARBS_OUT_OF_BOUNDS.reason(self.settings.limits.max_carbs_g).message)

    def _note_or_warn(self, entry: entries.Entry) -> None:
        self.recorder.note(entry)
        if self.recorder.fault:
            raise Failure(
                f"this counts from now, so do not repeat it, but a restart would lose it: {self.recorder.fault}"
            )


def _asks_a_person(case: Case) -> bool:
    codes = {Note.SECOND_OFFER.code, Note.EARLIER_UNCOVERED.code}
    return case.decided.verdict.needs_person or any(reason.code in codes for reason in case.reasons)


def _with_reason(case: Case, reason: Reason) -> Case:
    return replace(case, reasons=(reason, *case.reasons))
