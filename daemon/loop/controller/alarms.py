"""What a supervisor must be told. An alarm stands until its cause is gone; acknowledging it is a snooze."""

import logging
from dataclasses import replace

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.alarm_causes import Cause, causes_now
from bolusd.daemon.loop.controller.between_meals import LiveForecast
from bolusd.daemon.loop.controller.snapshots import Snapshots
from bolusd.daemon.loop.journal.entries import Alarm, Alarms
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.loop.state.state import State
from bolusd.daemon.settings import Settings
from bolusd.safety.records import MINUTE_S

log = logging.getLogger(__name__)

SNOOZE_MIN = {
    "very_low_glucose": 15,
    "low_glucose": 30,
    "low_ahead": 30,
    "falling_glucose": 30,
    "sensor_error": 30,
}
LONGEST_SNOOZE_MIN = 120
# These sound, and are sent again until someone acknowledges them.
URGENT = frozenset(
    {
        *("very_low_glucose", "low_glucose", "low_ahead", "falling_glucose", "high_glucose", "sensor_error"),
        *("cgm_silent", "pump_alarm", "pump_suspended", "uncertain_delivery", "reservoir_drop"),
        *("large_logged_dose", "low_guard_spent", "journal_failing"),
    }
)


def update_alarms(
    settings: Settings, recorder: Recorder, snapshots: Snapshots, forecast: LiveForecast
) -> None:
    state, snapshot = recorder.state, snapshots.glance()
    before = {alarm.code: alarm for alarm in state.alarms}
    low = forecast.low_ahead(snapshot.now_s, is_standing="low_ahead" in before)
    causes = {cause.code: cause for cause in causes_now(settings, state, snapshot, snapshots.intake(), low)}
    for alarm in state.alarms:
        if _outlasts_its_cause(alarm, causes, state):
            causes.setdefault(alarm.code, Cause(alarm.code, alarm.message, alarm.about))
    alarms = tuple(_alarm(cause, before.get(cause.code), snapshot.now_s) for cause in causes.values())
    if {replace(a, message="") for a in alarms} == {replace(a, message="") for a in state.alarms}:
        state.alarms = alarms  # only the figures in the messages move, which is not worth a write
        return
    for code in causes.keys() - before.keys():
        log.warning("alarm %s: %s", code, causes[code].message)
    recorder.note(Alarms(alarms))


def acknowledge(recorder: Recorder, code: str, by: str) -> None:
    alarms, now_s = recorder.state.alarms, recorder.clock.now_s()
    if code not in (alarm.code for alarm in alarms):
        raise BadInput(f"there is no alarm {code!r}; `bolusd status` lists those that stand")
    seen = (replace(a, acknowledged_by=by, acknowledged_s=now_s) if a.code == code else a for a in alarms)
    recorder.note(Alarms(tuple(seen)))


def snooze_end_s(alarm: Alarm) -> float:
    acknowledged_s = alarm.since_s if alarm.acknowledged_s is None else alarm.acknowledged_s
    return acknowledged_s + SNOOZE_MIN.get(alarm.code, LONGEST_SNOOZE_MIN) * MINUTE_S


def _alarm(cause: Cause, before: Alarm | None, now_s: float) -> Alarm:
    # Acknowledging one meal or entry must not hide the next, nor a turn for the worse in the same one.
    if before is None or (cause.about and (cause.about, cause.stage) != (before.about, before.stage)):
        return Alarm(cause.code, cause.message, now_s, about=cause.about, stage=cause.stage)
    # A clock that has gone back must not lengthen a snooze.
    if not (before.acknowledged_s or 0) <= now_s < snooze_end_s(before):
        before = replace(before, acknowledged_by=None, acknowledged_s=None)
    return replace(before, message=cause.message)


def _outlasts_its_cause(alarm: Alarm, causes: dict[str, Cause], state: State) -> bool:
    if alarm.code in ("low_glucose", "very_low_glucose"):
        # A low does not end because the sensor falls silent or gives an error.
        return "cgm_silent" in causes or "sensor_error" in causes
    # A meal that never got its insulin may have passed out of memory, unseen.
    is_forgotten = bool(alarm.about) and not any(key in state.meals.accounts for key in alarm.about)
    return alarm.code in ("uncovered_meal", "missed_dose") and is_forgotten and alarm.acknowledged_by is None
