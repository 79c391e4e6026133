"""What a supervisor must be told. An alarm stands until its cause is gone or someone acknowledges it."""

import logging
import shutil
from collections.abc import Iterator
from dataclasses import replace

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.monitor import Monitor
from bolusd.daemon.loop.journal.entries import Alarm, Alarms, Source
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.loop.state.state import State
from bolusd.daemon.settings import Settings
from bolusd.safety.delivery import Stage
from bolusd.safety.gate import Snapshot, standing_refusals
from bolusd.safety.glucose import read_trace
from bolusd.safety.limits import PUMP_CLOCK_ERROR_S
from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S, MU_PER_U

log = logging.getLogger(__name__)

# The journal grows by well under 1 MB a day, so this leaves months unless something else fills the disk.
LOW_DISK_BYTES = 200_000_000
FUTURE_ALARM_S = 30 * MINUTE_S
VERY_LOW_MG_DL = 54
# Each of these is about one meal, which its message names. Acknowledging one must not hide the next.
ABOUT_ONE_MEAL = frozenset({"uncovered_meal", "missed_dose"})

# The gate's findings that are alarms too, and under which name.
ALARM_OF_REASON = {
    "low_glucose": "low_glucose",
    "sensor_error": "sensor_error",
    "no_glucose": "cgm_silent",
    "stale_glucose": "cgm_silent",
    "no_pump": "pump_silent",
    "pump_history_stale": "pump_silent",
    "pump_alarm": "pump_alarm",
    "pump_suspended": "pump_suspended",
    "pump_history_unreadable": "pump_history",
    "reservoir_drop": "reservoir_drop",
    "reservoir_rise": "pump_history",
    "pump_clock": "wrong_clock",
    "clock_unset": "wrong_clock",
    "clock_stepped": "wrong_clock",
    "journal_failing": "journal_failing",
}


def update_alarms(settings: Settings, recorder: Recorder, monitor: Monitor) -> None:
    snapshot, state = monitor.snapshot(), recorder.state
    causes = dict(
        (
            *_gate_causes(settings, snapshot),
            *_meal_causes(state),
            *_missed_dose(state, snapshot),
            *_supply_causes(settings, state, snapshot),
        )
    )
    before = {
        alarm.code: alarm
        for alarm in state.alarms
        if alarm.code not in ABOUT_ONE_MEAL or alarm.message == causes.get(alarm.code, alarm.message)
    }
    # A low does not end because the sensor falls silent or gives an error.
    if causes.keys() & {"cgm_silent", "sensor_error"}:
        for code in sorted(before.keys() & {"low_glucose", "very_low_glucose"}):
            causes.setdefault(code, before[code].message)
    alarms = tuple(
        replace(before[code], message=message) if code in before else Alarm(code, message, snapshot.now_s)
        for code, message in causes.items()
    )
    if causes.keys() == before.keys():
        state.alarms = alarms  # only the figures in the messages move, which is not worth a write
        return
    for code in causes.keys() - before.keys():
        log.warning("alarm %s: %s", code, causes[code])
    recorder.note(Alarms(alarms))


def acknowledge(recorder: Recorder, code: str, by: str) -> None:
    alarms = recorder.state.alarms
    if code not in (alarm.code for alarm in alarms):
        raise BadInput(f"there is no alarm {code!r}; `bolusd status` lists those that stand")
    recorder.note(
        Alarms(tuple(replace(alarm, acknowledged_by=by) if alarm.code == code else alarm for alarm in alarms))
    )


def _gate_causes(settings: Settings, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    trace = read_trace(snapshot.readings, snapshot.now_s, settings.limits)
    if trace.newest and LOW_MARKER_MG_DL <= trace.newest.mg_dl < VERY_LOW_MG_DL:
        yield "very_low_glucose", f"Glucose is under {VERY_LOW_MG_DL} mg/dL. Treat the low at once."
    for reason in (*standing_refusals(trace, snapshot, settings.limits), *trace.doubts):
        if reason.code == "falling_fast":
            yield "falling_glucose", "Glucose is falling fast towards a low. Have rescue food ready."
        elif reason.code in ALARM_OF_REASON:
            yield ALARM_OF_REASON[reason.code], reason.message


def _meal_causes(state: State) -> Iterator[tuple[str, str]]:
    for attempt in state.unsettled:
        if attempt.delivery.stage is Stage.UNCERTAIN:
            dose_u = attempt.delivery.programmed_mu / MU_PER_U
            yield (
                "uncertain_delivery",
                f"The pump may or may not have given {dose_u:g} U. Do not repeat it; look at the pump.",
            )
    if any(case.decided.source is Source.SCHEDULED for case in state.proposals):
        yield "scheduled_meal", "A scheduled meal is waiting. Confirm it if it is being eaten, or cancel it."
    if uncovered := state.uncovered:
        what_next = (
            "Its one proposal has passed; to dose it, announce it again under that ID"
            if uncovered.offered and not state.proposals
            else "It is proposed once more when glucose allows"
        )
        yield (
            "uncovered_meal",
            f"Meal {uncovered.meal_id} got no insulin. {what_next}. Cancel it if not eaten.",
        )
    if any(case.decided.source is Source.SECOND_OFFER for case in state.proposals):
        yield (
            "second_offer",
            "The uncovered meal now has a proposal. Confirm it if the meal was eaten, or cancel it.",
        )


def _missed_dose(state: State, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    """The last command fell short, and no other bolus has come since."""
    attempt = next(reversed(state.attempts.values()), None)
    if attempt is None or (delivery := attempt.delivery).counted_mu >= delivery.programmed_mu:
        return
    since = [dose for dose in snapshot.boluses if dose.time_s >= delivery.time_s - PUMP_CLOCK_ERROR_S]
    if len(since) <= (1 if delivery.counted_mu else 0):
        amounts = f"{delivery.counted_mu / MU_PER_U:g} of its {delivery.programmed_mu / MU_PER_U:g} U"
        yield "missed_dose", f"Meal {attempt.meal_id} got {amounts}. Check the pump, and watch for a high."


def _supply_causes(settings: Settings, state: State, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    pump = snapshot.rig.pump if snapshot.rig else None
    if pump and pump.reservoir_mu < settings.low_reservoir_u * MU_PER_U:
        yield "low_reservoir", f"The reservoir holds {pump.reservoir_mu / MU_PER_U:g} U. Refill it soon."
    if any(snapshot.now_s - came_s < FUTURE_ALARM_S for came_s in state.set_aside.values()):
        yield "future_reading", "A CGM reading dated in the future was set aside. Check the clocks."
    try:
        free_bytes = shutil.disk_usage(settings.journal.parent).free
    except OSError:
        free_bytes = 0
    if free_bytes < LOW_DISK_BYTES:
        yield (
            "disk_filling",
            f"The journal's disk has {free_bytes / 1e6:.0f} MB free. Free space: a full disk stops dosing.",
        )
