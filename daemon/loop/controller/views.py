"""The daemon's state as the JSON that commands, the web page and MQTT show."""

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

from bolusd.daemon.daily import iso_time
from bolusd.daemon.dosing.decide import forecast_json
from bolusd.daemon.dosing.method import Forecast
from bolusd.daemon.loop.controller.alarm_causes import battery_is_low
from bolusd.daemon.loop.controller.alarms import URGENT, snooze_end_s
from bolusd.daemon.loop.controller.between_meals import can_follow_up
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.controller.meal_views import Json, case_json, logged_json, meal_json
from bolusd.daemon.loop.controller.power_views import follow_up_json, low_guard_json
from bolusd.daemon.loop.controller.snapshots import CLOCK_HOLD_S
from bolusd.daemon.loop.journal.entries import VERSION, Alarm, Source, Status
from bolusd.daemon.loop.state.account import Account
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.intake import Intake
from bolusd.daemon.loop.state.reasons import Hold
from bolusd.daemon.loop.state.state import LOOK_BACK_S
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import Settings
from bolusd.daemon.settings_change import SettingsChange
from bolusd.daemon.units import with_messages_in
from bolusd.safety.follow_up import follow_up_refusals
from bolusd.safety.gate import Snapshot, standing_refusals
from bolusd.safety.glucose import Trace, read_trace
from bolusd.safety.limits import PUMP_STATE_AGE_S
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL, MINUTE_S, MU_PER_U, PumpState

__all__ = ["Json", "View", "case_json"]

# While one of these holds the daemon cannot judge a meal. Under any other block it is ready, and refuses.
NOT_READY = frozenset(
    {
        *(
            "no_glucose",
            "stale_glucose",
            "cgm_unreachable",
            "no_pump",
            "pump_history_stale",
            "pump_unreachable",
        ),
        *("clock_unset", "clock_stepped", "journal_failing"),
    }
)
# By mg/dL a minute, as on a Dexcom receiver.
DIRECTIONS = (
    (2, "rising_fast"),
    (1, "rising"),
    (-1, "steady"),
    (-2, "falling"),
    (float("-inf"), "falling_fast"),
)


@dataclass(frozen=True, slots=True)
class View:
    """The state after the loop's last step. Any thread may read it, so slow radio I/O never stalls `status`."""

    settings: Settings
    snapshot: Snapshot
    method: Json
    paused: bool
    alarms: tuple[Alarm, ...]
    cases: tuple[Case, ...]
    intake: Intake
    forecast: Forecast | None
    forecast_s: float
    can_follow_up: bool
    stepped_s: float | None
    pump_read_s: float
    settings_change: SettingsChange | None
    notifier: Json | None = None  # which only the real daemon can know of

    @classmethod
    def of(cls, controller: Controller) -> "View":
        state, model, own = controller.state, controller.model, controller.desk.function
        return cls(
            controller.settings,
            controller.snapshots.glance(),
            {
                "name": controller.settings.method or (model.name if model else "calculator"),
                "checksum": model.checksum if model else None,
                "source_sha256": own.checksum if own else None,
            },
            state.paused_by is not None,
            state.alarms,
            tuple(replace(case) for case in state.cases.values()),
            controller.snapshots.intake(),
            controller.live_forecast.now(controller.clock.now_s()),
            controller.live_forecast.made_s,
            can_follow_up(controller.settings, model),
            state.stepped_s,
            controller.monitor.pump_state.time_s if controller.monitor.pump_state else 0.0,
            controller.monitor.settings_change,
        )

    def status(self, now_s: float) -> Json:
        """Ages are taken at `now_s`, so a loop that has hung shows as old data and not as well."""
        settings, zone = self.settings, self.settings.zone
        snapshot = replace(self.snapshot, now_s=now_s)
        trace = read_trace(snapshot.readings, now_s, settings.limits, snapshot.meters)
        blocks = standing_refusals(trace, snapshot, settings.limits)
        pump = snapshot.rig.pump if snapshot.rig else None
        waiting = [case for case in self.cases if case.status is Status.PROPOSED]
        uncovered = next((account for account in self.intake.short(now_s) if not account.had), None)
        forecast = self.forecast if trace.is_fresh else None
        since_s, waiting_keys = now_s - LOOK_BACK_S, {case.meal_key for case in waiting}
        change = self.settings_change
        status = {
            "ready": not any(block.code in NOT_READY for block in blocks),
            "can_dose": not blocks and settings.mode != "advise",
            "blocks": [_block_json(block, snapshot, settings, self.stepped_s) for block in blocks],
            "time": iso_time(now_s, zone),
            "mode": settings.mode,
            "paused": self.paused,
            "units": settings.units,
            "glucose": _glucose_json(trace, now_s, zone),
            "iob_u": round(snapshot.iob_u(settings.limits), 3),
            "pump": pump and _pump_json(pump, self.pump_read_s, now_s),
            "alarms": [_alarm_json(alarm, zone) for alarm in self.alarms if alarm.acknowledged_by is None],
            "acknowledged_alarms": [
                _alarm_json(a, zone) for a in self.alarms if a.acknowledged_by is not None
            ],
            "proposals": [
                case_json(case, settings, self._blocks_of(case, blocks, snapshot, trace)) for case in waiting
            ],
            "last_decision": next(
                (
                    case_json(case, settings, self._blocks_of(case, blocks, snapshot, trace))
                    for case in self.cases[-1:]
                ),
                None,
            ),
            "uncovered_meal": uncovered and _uncovered_json(uncovered, zone),
            "meals": [
                meal_json(account, settings, now_s, account.meal.key in waiting_keys)
                for account in reversed(self.intake.accounts)
                if account.meal.time_s >= since_s
            ],
            "logged": [logged_json(item, settings) for item in self.intake.logged if item.time_s >= since_s],
            "forecast": forecast and {**forecast_json(forecast), "time": iso_time(self.forecast_s, zone)},
            "follow_up": follow_up_json(settings, snapshot, trace, blocks, self.can_follow_up, self.paused),
            "low_guard": low_guard_json(
                settings, snapshot, self.paused, bool(change and change.forbids_low_guard)
            ),
            "participant": settings.participant,
            "method": self.method,
            "version": VERSION,
            "loop_age_s": max(round(now_s - self.snapshot.now_s), 0),
            "notifier": self.notifier,
            "settings_changed": change and {"keys": list(change.keys), "message": change.message},
        }
        return with_messages_in(settings.units, status)

    def _blocks_of(self, case: Case, blocks: list[Reason], snapshot: Snapshot, trace: Trace) -> list[Reason]:
        if case.decided.source is not Source.FOLLOW_UP or snapshot.rig is None:
            return blocks
        but_itself = replace(snapshot, rig=replace(snapshot.rig, follow_up_s=None))
        return blocks + follow_up_refusals(trace, but_itself, self.settings.limits)

    def recent(self) -> Json:
        """The last hours, for the web page. Times are Unix seconds."""
        return {
            "readings": to_plain(self.snapshot.readings),
            "boluses": to_plain(self.snapshot.boluses),
            "meals": to_plain(self.intake.food()[0]),
            "withheld": to_plain(self.snapshot.rig.stops if self.snapshot.rig else ()),
            "decisions": [case_json(case, self.settings) for case in reversed(self.cases)],
        }


def _glucose_json(trace: Trace, now_s: float, zone: ZoneInfo) -> Json | None:
    newest, trend = trace.newest, trace.trend_mg_dl_per_min
    if newest is None:
        return None
    marker = (
        "HIGH"
        if newest.mg_dl >= HIGH_MARKER_MG_DL
        else "LOW"
        if newest.mg_dl == LOW_MARKER_MG_DL
        else "error"
    )
    return {
        "mg_dl": newest.mg_dl,
        "marker": None if newest.is_number else marker,
        "time": iso_time(newest.time_s, zone),
        "age_s": round(now_s - newest.time_s),
        "trend_mg_dl_per_min": None if trend is None else round(trend, 2),
        "direction": None if trend is None else next(name for above, name in DIRECTIONS if trend > above),
    }


def _pump_json(pump: PumpState, read_s: float, now_s: float) -> Json:
    states = (
        ("silent", now_s - pump.time_s > PUMP_STATE_AGE_S),
        ("alarm", pump.alarm is not None),
        ("suspended", pump.suspended),
        ("bolusing", pump.bolusing),
    )
    return {
        "state": next((name for name, holds in states if holds), "normal"),
        "reservoir_u": pump.reservoir_mu / MU_PER_U,
        "age_s": round(now_s - read_s),
        "battery_pct": pump.battery_pct,
        "battery_v": pump.battery_v,
        "battery_low": battery_is_low(pump),
    }


def _alarm_json(alarm: Alarm, zone: ZoneInfo) -> Json:
    is_seen = alarm.acknowledged_by is not None
    return {
        "code": alarm.code,
        "message": alarm.message,
        "since": iso_time(alarm.since_s, zone),
        "urgent": alarm.code in URGENT,
        "acknowledged_by": alarm.acknowledged_by,
        "returns": iso_time(snooze_end_s(alarm), zone) if is_seen else None,
    }


def _uncovered_json(account: Account, zone: ZoneInfo) -> Json:
    meal = account.meal
    return {
        "id": account.decision_id,
        "time": iso_time(meal.time_s, zone),
        "carbs_g": meal.carbs_g,
        "meal_id": meal.id,
    }


def _block_json(block: Reason, snapshot: Snapshot, settings: Settings, stepped_s: float | None) -> Json:
    """With the time at which it ends by itself, where it does."""
    until_s = None
    if block.code == Rule.TOO_SOON.code and snapshot.rig:
        last_s = max(delivery.time_s for delivery in snapshot.rig.deliveries if delivery.was_commanded)
        until_s = last_s + settings.limits.min_interval_min * MINUTE_S
    elif block.code == Hold.CLOCK_STEPPED.code and stepped_s is not None:
        until_s = stepped_s + CLOCK_HOLD_S
    return {**to_plain(block), "until": until_s and iso_time(until_s, settings.zone)}
