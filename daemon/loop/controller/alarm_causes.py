"""Everything that is worth an alarm at one moment."""

import math
import shutil
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bolusd.daemon.dosing.low_ahead import STEP_G, LowAhead
from bolusd.daemon.loop.controller.snapshots import FUTURE_SPAN_S
from bolusd.daemon.loop.journal.entries import Source
from bolusd.daemon.loop.state.account import Account
from bolusd.daemon.loop.state.intake import Intake
from bolusd.daemon.loop.state.state import State
from bolusd.daemon.settings import Settings
from bolusd.safety import guard
from bolusd.safety.delivery import Stage
from bolusd.safety.gate import Snapshot, standing_refusals
from bolusd.safety.glucose import Trace, read_trace
from bolusd.safety.limits import GAP_S, METER_LOW_S
from bolusd.safety.reasons import Rule
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MU_PER_U, PumpState, Reading

# The journal grows by well under 1 MB a day, so this leaves months unless something else fills the disk.
LOW_DISK_BYTES = 200_000_000
# A pump's radio fails before its own warning is of use. The voltage wavers, so the alarm ends higher.
LOW_BATTERY_PCT, FRESH_BATTERY_PCT = 25, 40
VERY_LOW_MG_DL = 54
HIGH_MG_DL, HIGH_FOR_S = 250, HOUR_S
# Insulin left over by a revision matters while most of it has yet to act, and if a bite would show it.
LEFT_OVER_S, LEAST_LEFT_OVER_G = 4 * HOUR_S, 2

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
    "settings_changed": "settings_changed",
}


class Cause(NamedTuple):
    code: str
    message: str
    about: tuple[str, ...] = ()  # the meals or entries that it names
    stage: str = ""  # how things stand with them


def causes_now(
    settings: Settings, state: State, snapshot: Snapshot, intake: Intake, low: LowAhead | None
) -> Iterator[Cause]:
    trace = read_trace(snapshot.readings, snapshot.now_s, settings.limits, snapshot.meters)
    yield from _glucose(settings, snapshot, trace)
    yield from _low_ahead(intake, snapshot.now_s, low)
    yield from _doses(settings, state, snapshot.now_s)
    yield from _short_meals(state, intake, snapshot.now_s)
    yield from _low_guard(settings, state, snapshot, trace)
    yield from _supplies(settings, state, snapshot)


def _glucose(settings: Settings, snapshot: Snapshot, trace: Trace) -> Iterator[Cause]:
    meters = [meter for meter in snapshot.meters if snapshot.now_s - meter.time_s <= METER_LOW_S]
    if (trace.newest and LOW_MARKER_MG_DL <= trace.newest.mg_dl < VERY_LOW_MG_DL) or any(
        meter.mg_dl < VERY_LOW_MG_DL for meter in meters
    ):
        yield Cause("very_low_glucose", f"Glucose is under {VERY_LOW_MG_DL} mg/dL. Treat the low at once.")
    for reason in (*standing_refusals(trace, snapshot, settings.limits), *trace.doubts):
        if reason.code == "falling_fast":
            yield Cause("falling_glucose", "Glucose is falling fast towards a low. Have rescue food ready.")
        elif reason.code in ALARM_OF_REASON:
            yield Cause(ALARM_OF_REASON[reason.code], reason.message)
    if _has_stayed_high(snapshot.readings):
        yield Cause(
            "high_glucose",
            f"Glucose has been over {HIGH_MG_DL} mg/dL for an hour. "
            "Log a meter value, and look at the infusion set.",
        )


def _has_stayed_high(readings: Sequence[Reading]) -> bool:
    numbers = (reading for reading in reversed(readings) if reading.mg_dl >= LOW_MARKER_MG_DL)
    newest = later = None
    for reading in numbers:
        newest, later = newest or reading, later or reading
        if reading.mg_dl <= HIGH_MG_DL or later.time_s - reading.time_s > GAP_S:
            return False
        if newest.time_s - reading.time_s >= HIGH_FOR_S:
            return True
        later = reading
    return False


def _low_ahead(intake: Intake, now_s: float, low: LowAhead | None) -> Iterator[Cause]:
    """Told by a meal that was revised to need less than it has had, or else by the forecast."""
    shrunk = [a for a in intake.accounts if a.excess_g and now_s - a.had[-1].time_s < LEFT_OVER_S]
    if shrunk:
        since_s = min(account.revised_s for account in shrunk)
        eaten_g = sum(
            food.carbs_g or 0
            for food in intake.food()[0]
            if food.time_s >= since_s and food not in (a.meal.food for a in shrunk)
        )
        if (left_over_g := sum(account.excess_g for account in shrunk) - eaten_g) >= LEAST_LEFT_OVER_G:
            grams = STEP_G * math.ceil(round(left_over_g / STEP_G, 1))
            yield Cause(
                "low_ahead",
                f"About {grams} g of carbohydrate would make up for the insulin that meal "
                f"{shrunk[0].meal.id} no longer needs. Have that eaten and logged, and watch for a low.",
                tuple(account.meal.key for account in shrunk),
                stage=f"revised at {max(account.revised_s for account in shrunk):.0f}",
            )
            return
    if low:
        when = f"is likely within {low.minutes} min" if low.minutes else "is likely to go on"
        yield Cause(
            "low_ahead", f"About {low.grams} g of carbohydrate is needed, as a low {when}. Log what is eaten."
        )


def _doses(settings: Settings, state: State, now_s: float) -> Iterator[Cause]:
    for attempt in state.unsettled:
        if attempt.delivery.stage is Stage.UNCERTAIN:
            dose_u = attempt.delivery.programmed_mu / MU_PER_U
            yield Cause(
                "uncertain_delivery",
                f"The pump may or may not have given {dose_u:g} U. Do not repeat it; look at the pump.",
            )
    for case in state.proposals:
        if case.decided.source is Source.SCHEDULED:
            yield Cause(
                "scheduled_meal",
                "A scheduled meal is waiting. Confirm it if it is being eaten, or cancel it.",
            )
        elif case.decided.source is Source.SECOND_OFFER:
            yield Cause(
                "second_offer",
                f"Meal {case.decided.meal_id} is offered the rest of its insulin. "
                "Confirm if the meal was eaten, or cancel.",
                (case.decided.id,),
            )
    limits = settings.limits
    large = [
        item
        for item in state.logged.values()
        if (item.entry.insulin_u or 0) > limits.max_bolus_u
        and not (item.is_retracted or item.entry.is_settled)
        and now_s - item.time_s < limits.insulin_duration_h * HOUR_S
    ]
    if large:
        yield Cause(
            "large_logged_dose",
            f"{large[-1].entry.insulin_u:g} U was logged, which is over the maximum bolus. Is that right? "
            f"If so, watch for a low; if not, undo it with `bolusd retract {large[-1].id}`.",
            tuple(item.id for item in large),
        )


def _short_meals(state: State, intake: Intake, now_s: float) -> Iterator[Cause]:
    """Past the time for an offer, a meal that never got its insulin stays until someone has seen it."""
    lacking = [a for a in intake.accounts if a.is_short(now_s) or (a.lacks_insulin and not a.is_acknowledged)]
    offered = {case.meal_key for case in state.proposals}

    def what_next(account: Account) -> str:
        if not account.is_short(now_s):
            return "It is too late for an offer; watch for a high."
        if account.was_offered and account.meal.key not in offered:
            return "No further offer will come; `bolusd revise` asks again, and `bolusd cancel` withdraws it."
        return "The rest is offered when glucose and the pump allow; `bolusd cancel` withdraws it."

    def got(account: Account) -> str:
        of_its = f" of its {account.need_u:.3g} U" if account.need_u < math.inf else " U"
        return f"{account.had_u:g}{of_its}" if account.had or account.command_id else "no insulin"

    for code, accounts in (
        ("uncovered_meal", [a for a in lacking if not a.had]),
        ("missed_dose", [a for a in lacking if a.had or a.command_id]),
    ):
        if accounts:
            message = " ".join(f"Meal {a.meal.id} got {got(a)}. {what_next(a)}" for a in accounts[:3])
            stage = " ".join(
                str(not a.is_short(now_s) or (a.was_offered and a.meal.key not in offered)) for a in accounts
            )
            yield Cause(code, message, tuple(a.meal.key for a in accounts), stage)


def _low_guard(settings: Settings, state: State, snapshot: Snapshot, trace: Trace) -> Iterator[Cause]:
    rig = snapshot.rig
    if not (settings.guards_lows and rig and rig.pump):
        return
    if not rig.pump.can_withhold:
        yield Cause("low_guard_failed", Rule.GUARD_UNSUPPORTED.reason().message)
    elif guard.calls_for_a_stop(trace, settings.limits) and not guard.running_stop(rig, snapshot.now_s):
        if guard.is_spent(rig, snapshot.now_s):
            yield Cause("low_guard_spent", Rule.GUARD_SPENT.reason().message)
        elif state.guard_fault:
            yield Cause(
                "low_guard_failed",
                f"The low guard could not stop the basal ({state.guard_fault}). Treat any low with food.",
            )


def _supplies(settings: Settings, state: State, snapshot: Snapshot) -> Iterator[Cause]:
    pump = snapshot.rig.pump if snapshot.rig else None
    if pump and pump.reservoir_mu < settings.low_reservoir_u * MU_PER_U:
        yield Cause(
            "low_reservoir", f"The reservoir holds {pump.reservoir_mu / MU_PER_U:g} U. Refill it soon."
        )
    stands = any(alarm.code == "pump_battery" for alarm in state.alarms)
    if pump and battery_is_low(pump, FRESH_BATTERY_PCT if stands else LOW_BATTERY_PCT):
        yield Cause("pump_battery", "The pump's battery is low. Change it soon, as its radio stops first.")
    if any(snapshot.now_s - came_s < FUTURE_SPAN_S for came_s in state.set_aside.values()):
        yield Cause("future_reading", "A CGM reading dated in the future was set aside. Check the clocks.")
    try:
        free_bytes = shutil.disk_usage(settings.journal.parent).free
    except OSError:
        free_bytes = 0
    if free_bytes < LOW_DISK_BYTES:
        yield Cause(
            "disk_filling",
            f"The journal's disk has {free_bytes / 1e6:.0f} MB free. Free space: a full disk stops dosing.",
        )


def battery_is_low(pump: PumpState, low_pct: int = LOW_BATTERY_PCT) -> bool:
    return pump.battery_low or (pump.battery_pct is not None and pump.battery_pct <= low_pct)
