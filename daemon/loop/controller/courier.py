"""The only way that a bolus reaches the pump, and how one in doubt is settled by hand."""

import logging
from collections.abc import Callable
from dataclasses import replace

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.monitor import Monitor
from bolusd.daemon.loop.controller.reservoir import compare_reservoir, set_mark
from bolusd.daemon.loop.controller.snapshots import Snapshots
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import SETTLED_NOTE, Attempt, Closed, Source, Status
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.reasons import Hold
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.drivers.device import BolusResult, Pump
from bolusd.safety import gate
from bolusd.safety.delivery import Delivery, Reply, Stage, after_reply, after_supervisor
from bolusd.safety.limits import Limits
from bolusd.safety.pump import mark_reservoir
from bolusd.safety.records import MU_PER_U

log = logging.getLogger(__name__)

SEEN_ON_SCREEN = "read off the pump's screen"  # marks a delivery that a person settled


class Courier:
    def __init__(
        self,
        limits: Limits,
        recorder: Recorder,
        monitor: Monitor,
        snapshots: Snapshots,
        pump: Pump,
        is_interrupted: Callable[[], bool],
    ) -> None:
        self._limits, self._recorder, self._monitor, self._pump = limits, recorder, monitor, pump
        self._state, self._snapshots, self._is_interrupted = recorder.state, snapshots, is_interrupted

    def doubt_what_was_in_flight(self) -> None:
        """At start-up."""
        for attempt in self._state.unsettled:
            if attempt.delivery.stage is Stage.INTENT:
                self._record_reply(attempt, BolusResult(Reply.UNKNOWN, "the daemon stopped while sending it"))

    def deliver(self, case: Case, by: str, attended: bool, dose_mu: int | None = None) -> None:
        """A fresh snapshot, the gate, the intent on disk, one command. `dose_mu` is a person's lower dose."""
        monitor, recorder = self._monitor, self._recorder
        monitor.read()
        snapshot = self._snapshots.take(case.meal_key, case)
        pump, proposal = monitor.pump_state, case.proposal()
        if lowered := dose_mu is not None and dose_mu < proposal.dose_mu:
            proposal = replace(proposal, dose_mu=dose_mu or 0)
        verdict, approval = gate.approve(proposal, snapshot, self._limits)
        if verdict.needs_person and not attended:
            case.reasons = tuple(dict.fromkeys((*case.reasons, *verdict.reasons)))
            return
        recorder.commit(entries.Confirmed(by, proposal, snapshot, self._limits, verdict, lowered))
        if approval is None or pump is None:
            return
        set_mark(recorder, pump)
        if self._is_interrupted():
            recorder.note(Closed(proposal.id, Status.REFUSED, Hold.INTERRUPTED.reason()))
            return
        delivery = Delivery(
            *(proposal.id, snapshot.now_s, approval.dose_mu, pump.pump_id),
            earlier_keys=tuple(mark_reservoir(pump).delivered_mu),
            is_follow_up=case.decided.source is Source.FOLLOW_UP,
        )
        account = self._state.meals.accounts.get(case.meal_key or "")
        recorder.commit(Attempt(account.meal.id if account else case.decided.meal_id, delivery, by=by))
        result = self._pump.bolus(approval)
        monitor.check_clock()
        self._record_reply(self._state.attempts[proposal.id], result)
        monitor.read_pump_soon()

    def settle(self, delivered_u: float, by: str) -> float:
        """Record what the pump's screen shows of an uncertain delivery or an unexplained reservoir drop.

        Returns the units counted, which are never fewer than the reservoir has lost.
        """
        state, recorder = self._state, self._recorder
        self._monitor.read()
        attempt, pump = next(iter(state.unsettled), None), self._monitor.pump_state
        if attempt is None and not state.reservoir.unexplained_mu:
            raise BadInput("nothing is waiting to be settled; record a pen dose with `bolusd log`")
        if (attempt and attempt.delivery.stage is Stage.SENT) or (pump and pump.bolusing):
            raise BadInput("the bolus may still be running or about to show in history; wait a few minutes")
        if pump and not self._monitor.clock_is_trusted:  # the basal and the insulin's age would both be wrong
            raise BadInput("the pump's clock and this computer's differ; set the one that is wrong first")
        shown_mu = round(delivered_u * MU_PER_U)
        if attempt and shown_mu > attempt.delivery.programmed_mu:
            raise BadInput(
                f"only {attempt.delivery.programmed_mu / MU_PER_U:g} U was commanded; check the amount"
            )
        is_read = not self._monitor.pump_poll.fault
        if pump and is_read:  # even with history in doubt, as the new mark below forgives all before it
            compare_reservoir(recorder, pump, self._monitor.basal())
        counted_mu = max(shown_mu, state.reservoir.unexplained_mu)
        # The surplus goes first: a crash in between then counts too much and not too little.
        if surplus_mu := counted_mu - (shown_mu if attempt else 0):
            surplus = entries.Logged(
                *(by, surplus_mu / MU_PER_U, None, SETTLED_NOTE, f"log-{recorder.new_id()}"),
                by_settling=True,
                clock_in_doubt=not self._monitor.clock_is_trusted,
            )
            recorder.commit(surplus)
        if attempt:
            recorder.commit(
                replace(
                    attempt,
                    delivery=after_supervisor(attempt.delivery, shown_mu),
                    by=by,
                    detail=SEEN_ON_SCREEN,
                )
            )
        if pump and is_read:
            set_mark(recorder, pump)
            recorder.flush()
        return counted_mu / MU_PER_U

    def _record_reply(self, intent: Attempt, result: BolusResult) -> None:
        delivery = after_reply(intent.delivery, result.reply)
        log.info(
            "delivery %s of %d mU: %s %s",
            delivery.command_id,
            delivery.programmed_mu,
            result.reply,
            result.detail,
        )
        self._recorder.note(replace(intent, delivery=delivery, detail=result.detail))
