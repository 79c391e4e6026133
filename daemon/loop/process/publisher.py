"""Publishes decisions, alarms and status as they change."""

from collections.abc import Callable

from bolusd.daemon.loop.controller.views import Json, View, case_json
from bolusd.safety.records import HOUR_S, MINUTE_S

STATUS_EVERY_S = 30.0
# For the ward's chart. The step keeps a one-minute sensor's trace as small as any other.
TRACE_S, TRACE_STEP_S = 3 * HOUR_S, 4 * MINUTE_S


class Publisher:
    def __init__(self, publish: Callable[[str, Json], None], view: View) -> None:
        self._publish = publish
        self._statuses = {case.decided.id: case.status for case in view.cases}
        self._alarms: dict[str, Json] = {}
        self._revision = -1
        self._status_s = 0.0

    def announce(self, view: View, revision: int, now_s: float) -> None:
        if revision == self._revision and 0 <= now_s - self._status_s < STATUS_EVERY_S:
            return
        self._revision, self._status_s = revision, now_s
        for case in view.cases:
            if self._statuses.get(case.decided.id) is not case.status:
                self._publish("decision", case_json(case, view.settings))
        self._statuses = {case.decided.id: case.status for case in view.cases}
        status = view.status(now_s)
        self._announce_alarms(status)
        self._publish("status", {**status, "trace": _trace(view, now_s)})

    def _announce_alarms(self, status: Json) -> None:
        """An acknowledged alarm is not active, but must not be taken for an all-clear."""
        before = self._alarms
        self._alarms = {
            alarm["code"]: {**alarm, "active": alarm["acknowledged_by"] is None, "ended": False}
            for alarm in (*status["acknowledged_alarms"], *status["alarms"])
        }
        for code, alarm in (before | self._alarms).items():
            if code not in self._alarms:
                self._publish("alarm", {**alarm, "active": False, "ended": True})
            elif code not in before or before[code]["active"] != alarm["active"]:
                self._publish("alarm", alarm)


def _trace(view: View, now_s: float) -> list[Json]:
    thinned = {r.time_s // TRACE_STEP_S: r for r in view.snapshot.readings if now_s - r.time_s <= TRACE_S}
    return [{"time_s": round(reading.time_s), "mg_dl": reading.mg_dl} for reading in thinned.values()]
