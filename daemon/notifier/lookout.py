"""Turns a daemon's status, or its silence, into alarms."""

import socket
from typing import Any

from bolusd.daemon.notifier.outbox import Alarm
from bolusd.daemon.settings import Settings
from bolusd.daemon.units import glucose_text

Json = dict[str, Any]

# Under the 10 s after which systemd restarts it, so that every crash is told.
DOWN_AFTER_S = 5.0
# At boot the notifier may be up first.
FIRST_ANSWER_S = 45.0
# Over one call to a silent pump, which takes up to 95 s.
HUNG_AFTER_S = 100.0
# For a daemon of version 0.1, whose status does not say which alarms are urgent.
URGENT_CODES = frozenset(
    {
        *("very_low_glucose", "low_glucose", "falling_glucose", "sensor_error", "cgm_silent"),
        *("pump_alarm", "pump_suspended", "uncertain_delivery", "reservoir_drop", "journal_failing"),
    }
)


class Lookout:
    def __init__(self, settings: Settings, started_s: float) -> None:
        self._name = rig_name(settings)
        self._status: Json | None = None
        self._down_at_s = started_s + FIRST_ANSWER_S
        self._is_answering = False
        self._trouble: Alarm | None = None

    def see(self, status: Json | None, now_s: float, time_of_day: str) -> tuple[list[Alarm], dict[str, str]]:
        """The alarms that stand, and the context for them. `status` is None if the daemon gave none."""
        if status is None and self._is_answering:
            self._down_at_s = now_s + DOWN_AFTER_S
        self._status, self._is_answering = status or self._status, status is not None
        # The daemon's own word, as the settings may have been changed for the next person.
        who = (self._status or {}).get("participant") or self._name
        if found := self._find_trouble(status, now_s):
            since = self._trouble.since if self._trouble and self._trouble.code == found[0] else time_of_day
            self._trouble = Alarm(who, *found, since, urgent=True)
        elif status is not None:
            self._trouble = None
        alarms = [self._trouble] if self._trouble else []
        if self._status is None:
            return alarms, {}
        # An alarm does not end because the daemon does.
        return alarms + alarms_in(self._status, who), {who: _glucose_sentence(self._status)}

    def _find_trouble(self, status: Json | None, now_s: float) -> tuple[str, str] | None:
        if status is None and now_s >= self._down_at_s:
            return "daemon_down", (
                "The daemon has stopped or does not answer. Nothing is dosed and no alarm is raised; "
                "the pump's basal goes on. Go to the participant."
            )
        if status is not None and status.get("loop_age_s", 0) >= HUNG_AFTER_S:
            return "daemon_hung", (
                "The daemon has hung, or is stuck waiting for a device. It reads no glucose and raises "
                "no alarm; the pump's basal goes on. Go to the participant."
            )
        return None


def rig_name(settings: Settings) -> str:
    return settings.participant or (settings.mqtt.rig if settings.mqtt else socket.gethostname())


def alarms_in(status: Json, who: str) -> list[Alarm]:
    return [
        Alarm(
            who,
            alarm["code"],
            alarm["message"],
            alarm["since"][11:16],
            alarm.get("urgent", alarm["code"] in URGENT_CODES),
            acknowledged=key != "alarms",
        )
        for key in ("alarms", "acknowledged_alarms")
        for alarm in status[key]
    ]


def _glucose_sentence(status: Json) -> str:
    if not (glucose := status["glucose"]):
        return "There is no glucose reading."
    value = glucose["marker"] or glucose_text(glucose["mg_dl"], status["units"])
    trend = f", {glucose['direction'].replace('_', ' ')}" if glucose["direction"] else ""
    return f"The last reading, at {glucose['time'][11:16]}, was {value}{trend}."
