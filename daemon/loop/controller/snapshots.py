"""How things stand, put together for the gate and the method. Nothing here reads a device or changes the state."""

from dataclasses import replace

from bolusd.daemon.daily import utc_offset_s
from bolusd.daemon.dosing.method import MealSoFar, Situation
from bolusd.daemon.dosing.situation import READINGS_S, between
from bolusd.daemon.loop.controller.monitor import EARLIEST_REAL_TIME_S, WATCHFUL_POLL_S, Monitor
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.insulin import insulin_given
from bolusd.daemon.loop.state.intake import Intake
from bolusd.daemon.loop.state.reasons import Hold
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.settings import Settings
from bolusd.safety.gate import Rig, Snapshot, standing_refusals
from bolusd.safety.glucose import read_trace
from bolusd.safety.limits import GUARD_SPAN_S
from bolusd.safety.reasons import Reason
from bolusd.safety.records import HOUR_S, MINUTE_S, Meal

FUTURE_SPAN_S, FUTURE_TO_HOLD = 30 * MINUTE_S, 3
CLOCK_HOLD_S = 5 * MINUTE_S


class Snapshots:
    def __init__(self, settings: Settings, recorder: Recorder, monitor: Monitor) -> None:
        self._settings, self._recorder, self._monitor = settings, recorder, monitor
        self._state, self._clock = recorder.state, recorder.clock
        self._intake: tuple[object, Intake] | None = None

    def intake(self) -> Intake:
        state = self._state
        given = insulin_given(state, self._monitor.pump_state, self._clock.now_s())
        # Comparing is far cheaper than sharing the boluses out among the meals again.
        inputs = (given, list(state.meals.accounts.values()), list(state.logged.values()))
        if self._intake is None or self._intake[0] != inputs:
            self._intake = inputs, Intake.of(state, given)
        return self._intake[1]

    def take(self, meal_key: str | None = None, confirming: Case | None = None) -> Snapshot:
        """The meal and the proposal in question are not held against themselves."""
        now_s, state = self._clock.now_s(), self._state
        acting_s = now_s - self._settings.limits.insulin_duration_h * HOUR_S
        intake, basal, pump = self.intake(), self._monitor.basal(), self._monitor.pump_state
        if pump:  # its records are among the boluses already, and the journal need not hold them twice
            zeroes = tuple(t for t in pump.temp_basals if not t.amount and t.end_s > now_s - GUARD_SPAN_S)
            pump = replace(pump, boluses=(), temp_basals=zeroes, scheduled_basal=())
        rig = Rig(
            pump,
            tuple(attempt.delivery for attempt in state.attempts.values()),
            state.reservoir.unexplained_mu,
            self._holds(now_s, basal.is_unknowable(acting_s)),
            tuple(stop for stop in state.stops.values() if stop.end_s > now_s - GUARD_SPAN_S),
            state.last_follow_up_s(but=confirming),
            state.meals.declined_s,
            meal_is_short=bool(intake.short(now_s)),
            bolus_s=max((record.time_s for record in state.records.values()), default=None),
        )
        return Snapshot(
            now_s,
            between(state.readings, now_s - READINGS_S, float("inf")),
            intake.boluses,
            basal.extra(acting_s, now_s),
            tuple(intake.dosed_meals(now_s, meal_key)) if meal_key else (),
            rig,
            intake.meters,
            intake.retracted,
        )

    def glance(self) -> Snapshot:
        """For looking, never for acting: a pump that is being left to rest passes for one just read."""
        snapshot = self.take()
        if (rig := snapshot.rig) is None or rig.pump is None:
            return snapshot
        time_s = max(rig.pump.time_s, min(snapshot.now_s, self._monitor.rest_end_s - WATCHFUL_POLL_S))
        return replace(snapshot, rig=replace(rig, pump=replace(rig.pump, time_s=time_s)))

    def blocks(self) -> list[Reason]:
        """What would refuse any dose now."""
        snapshot, limits = self.glance(), self._settings.limits
        trace = read_trace(snapshot.readings, snapshot.now_s, limits, snapshot.meters)
        return standing_refusals(trace, snapshot, limits)

    def situation(self, meal_key: str | None = None) -> Situation:
        """Of one meal, or of the time between meals."""
        snapshot, basal, intake = self.take(meal_key), self._monitor.basal(), self.intake()
        account, (eaten, unsure) = intake.account(meal_key), intake.food(but_key=meal_key)
        return Situation(
            snapshot,
            account.meal.food if account else Meal(snapshot.now_s, None),
            eaten,
            basal.ran if basal.schedule else (),
            utc_offset_s(snapshot.now_s, self._settings.zone),
            so_far=account.so_far if account else MealSoFar(),
            unsure=unsure,
        )

    def settings_warnings(self) -> tuple[Reason, ...]:
        """For a decision, of a change that does not hold dosing. One that does is among the refusals."""
        change = self._monitor.settings_change
        return (Hold.SETTINGS_CHANGED.reason(change.message),) if change and not change.holds_dosing else ()

    def _holds(self, now_s: float, basal_is_unknowable: bool) -> tuple[Reason, ...]:
        state, monitor, change = self._state, self._monitor, self._monitor.settings_change
        just_stepped = state.stepped_s is not None and now_s - state.stepped_s < CLOCK_HOLD_S
        future = sum(0 <= now_s - came_s < FUTURE_SPAN_S for came_s in state.set_aside.values())
        findings = (
            (state.paused_by is not None, Hold.PAUSED, state.paused_by),
            (now_s < EARLIEST_REAL_TIME_S, Hold.CLOCK_UNSET, None),
            (just_stepped, Hold.CLOCK_STEPPED, None),
            (self._recorder.fault, Hold.JOURNAL_FAILING, self._recorder.fault),
            (monitor.cgm_poll.fault, Hold.CGM_UNREACHABLE, monitor.cgm_poll.fault),
            (future >= FUTURE_TO_HOLD, Hold.FUTURE_READINGS, None),
            (monitor.pump_poll.fault, Hold.PUMP_UNREACHABLE, monitor.pump_poll.fault),
            (basal_is_unknowable, Hold.BASAL_UNKNOWN, None),
            (change and change.holds_dosing, Hold.SETTINGS_CHANGED, change and change.message),
        )
        return tuple(hold.reason(detail) for found, hold, detail in findings if found)
