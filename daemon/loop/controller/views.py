"""The daemon's state as the JSON that commands, the web page and MQTT show."""

from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

from bolusd.daemon.daily import iso_time
from bolusd.daemon.dosing.decide import Decision, decision_json
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.journal.entries import VERSION, Alarm, Status
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.state import Uncovered
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import Settings
from bolusd.safety.gate import Snapshot, standing_refusals
from bolusd.safety.glucose import Trace, read_trace
from bolusd.safety.limits import PUMP_STATE_AGE_S
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL, MINUTE_S, MU_PER_U, Meal, PumpState

Json = dict[str, Any]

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


def case_json(case: Case, settings: Settings) -> Json:
    decided, delivery = case.decided, case.delivery
    reasons = (case.outcome, *case.reasons) if case.outcome else case.reasons
    waiting = case.status is Status.PROPOSED
    return {
        **decision_json(
            Decision(decided.request, decided.verdict, decided.forecast, reasons), decided.id, case.status
        ),
        "dose_u": case.dose_mu / MU_PER_U,
        "delivered_u": None
        if delivery is None or delivery.delivered_mu is None
        else delivery.delivered_mu / MU_PER_U,
        "time": iso_time(case.time_s, settings.zone),
        "expires": iso_time(case.time_s + decided.limits.proposal_min * MINUTE_S, settings.zone)
        if waiting
        else None,
        "meal_id": decided.meal_id,
        "carbs_g": case.meal.carbs_g,
        "source": decided.source,
        "note": decided.note,
        "by": decided.by,
        "confirmed_by": case.confirmed_by,
    }


@dataclass(frozen=True, slots=True)
class View:
    """The state after the loop's last step. Any thread may read it, so slow radio I/O never stalls `status`."""

    settings: Settings
    snapshot: Snapshot
    method: Json
    paused: bool
    alarms: tuple[Alarm, ...]
    cases: tuple[Case, ...]
    eaten: tuple[Meal, ...]
    uncovered: Uncovered | None

    @classmethod
    def of(cls, controller: Controller) -> "View":
        state, model = controller.state, controller.model
        return cls(
            controller.settings,
            controller.monitor.snapshot(),
            {"name": model.name if model else "calculator", "checksum": model.checksum if model else None},
            state.paused_by is not None,
            state.alarms,
            tuple(replace(case) for case in state.cases.values()),
            tuple(state.eaten.values()),
            state.uncovered,
        )

    def status(self, now_s: float) -> Json:
        """Ages are taken at `now_s`, so a loop that has hung shows as old data and not as well."""
        settings, zone = self.settings, self.settings.zone
        snapshot = replace(self.snapshot, now_s=now_s)
        trace = read_trace(snapshot.readings, now_s, settings.limits)
        blocks = standing_refusals(trace, snapshot, settings.limits)
        pump = snapshot.rig.pump if snapshot.rig else None
        return {
            "ready": not any(block.code in NOT_READY for block in blocks),
            "can_dose": not blocks and settings.mode != "advise",
            "blocks": to_plain(blocks),
            "time": iso_time(now_s, zone),
            "mode": settings.mode,
            "paused": self.paused,
            "units": settings.units,
            "glucose": _glucose_json(trace, now_s, zone),
            "iob_u": round(snapshot.iob_u(settings.limits), 3),
            "pump": pump and _pump_json(pump, now_s),
            "alarms": [_alarm_json(alarm, zone) for alarm in self.alarms if alarm.acknowledged_by is None],
            "acknowledged_alarms": [
                _alarm_json(a, zone) for a in self.alarms if a.acknowledged_by is not None
            ],
            "proposals": [case_json(case, settings) for case in self.cases if case.status is Status.PROPOSED],
            "last_decision": case_json(self.cases[-1], settings) if self.cases else None,
            "uncovered_meal": self.uncovered and _uncovered_json(self.uncovered, zone),
            "method": self.method,
            "version": VERSION,
        }

    def recent(self) -> Json:
        """The last hours, for the web page. Times are Unix seconds."""
        return {
            "readings": to_plain(self.snapshot.readings),
            "boluses": to_plain(self.snapshot.boluses),
            "meals": to_plain(self.eaten),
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


def _pump_json(pump: PumpState, now_s: float) -> Json:
    states = (
        ("silent", now_s - pump.time_s > PUMP_STATE_AGE_S),
        ("alarm", pump.alarm is not None),
        ("suspended", pump.suspended),
        ("bolusing", pump.bolusing),
    )
    return {
        "state": next((name for name, holds in states if holds), "normal"),
        "reservoir_u": pump.reservoir_mu / MU_PER_U,
        "age_s": round(now_s - pump.time_s),
    }


def _alarm_json(alarm: Alarm, zone: ZoneInfo) -> Json:
    return {"code": alarm.code, "message": alarm.message, "since": iso_time(alarm.since_s, zone)}


def _uncovered_json(uncovered: Uncovered, zone: ZoneInfo) -> Json:
    meal = uncovered.meal
    return {"id": uncovered.decision_id, "time": iso_time(meal.time_s, zone), "carbs_g": meal.carbs_g}
