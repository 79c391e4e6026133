"""Reads a rig's status. Any client of the broker may have written it, so each value is checked and bounded."""

from dataclasses import dataclass

from bolusd.daemon.notifier.lookout import URGENT_CODES
from bolusd.daemon.settings import MAX_PARTICIPANT
from bolusd.daemon.units import UNITS
from bolusd.drivers.device import CodecError
from bolusd.drivers.mqtt.fields import EARLIEST_S, LATEST_S, Fields
from bolusd.safety.records import Meal

MAX_ALARMS, MAX_POINTS, MAX_SENTENCE = 30, 200, 400
MAX_FOOD_G = 1000
MAX_MG_DL = 65_535  # a sensor's error code comes as a reading


@dataclass(frozen=True, slots=True)
class Glucose:
    mg_dl: float
    time_s: float
    marker: str
    direction: str


@dataclass(frozen=True, slots=True)
class RigAlarm:
    code: str
    message: str
    since: str
    urgent: bool
    acknowledged: bool


@dataclass(frozen=True, slots=True)
class Report:
    """Times are by the rig's clock."""

    sent_s: float
    participant: str
    units: str
    glucose: Glucose | None
    trace: tuple[tuple[float, float], ...]
    iob_u: float
    pump: str
    dosing: str
    proposal_waits: bool
    alarms: tuple[RigAlarm, ...]
    warnings: tuple[str, ...]
    notifies_itself: bool
    last_food: Meal | None  # that was logged


def read_report(payload: bytes) -> Report:
    """Raises CodecError. Keys that version 0.1 does not publish may be absent."""
    status = Fields.versioned(payload)
    if (units := status.text("units")) not in UNITS:
        raise CodecError(f"units must be {' or '.join(UNITS)}")
    notifier, changed = _part(status, "notifier"), _part(status, "settings_changed")
    notifies_itself = _text(notifier, "state") == "ok"
    warnings = ("" if notifies_itself else _text(notifier, "message"), _text(changed, "message"))
    held = "paused" if status.values.get("paused") else "held" if status.values.get("blocks") else "ready"
    return Report(
        status.number("sent", EARLIEST_S, LATEST_S) if status.has("sent") else status.iso_time_s("time"),
        _text(status, "participant", MAX_PARTICIPANT),
        units,
        _glucose(_part(status, "glucose")) if status.has("glucose") else None,
        _trace(status),
        status.number("iob_u", -1e6, 1e6),
        _text(_part(status, "pump"), "state", 20) or "not read",
        held,
        bool(status.values.get("proposals")),
        (*_alarms(status, "alarms"), *_alarms(status, "acknowledged_alarms")),
        tuple(filter(None, warnings)),
        notifies_itself,
        _last_food(status),
    )


def _part(fields: Fields, key: str) -> Fields:
    return Fields.of(fields.values[key] if fields.has(key) else {})


def _text(fields: Fields, key: str, longest: int = MAX_SENTENCE) -> str:
    """Cut and cleaned, and not refused: an odd sentence must not hide the alarm that it belongs to."""
    value = fields.values.get(key)
    return "".join(c if c.isprintable() else " " for c in value[:longest]) if isinstance(value, str) else ""


def _glucose(glucose: Fields) -> Glucose:
    return Glucose(
        glucose.number("mg_dl", 0, MAX_MG_DL),
        glucose.iso_time_s("time"),
        _text(glucose, "marker", 5),
        _text(glucose, "direction", 20),
    )


def _trace(status: Fields) -> tuple[tuple[float, float], ...]:
    points = status.objects("trace")[-MAX_POINTS:] if status.has("trace") else []
    return tuple((p.number("time_s", 0, LATEST_S), p.number("mg_dl", 0, MAX_MG_DL)) for p in points)


def _last_food(status: Fields) -> Meal | None:
    try:
        foods = [
            Meal(entry.iso_time_s("time"), entry.number("carbs_g", 0, MAX_FOOD_G))
            for entry in status.objects("logged")
            if entry.values.get("carbs_g") and not entry.values.get("retracted")
        ]
    except CodecError:  # this is no cause to hide the rest
        return None
    return max(foods, key=lambda food: food.time_s, default=None)


def _alarms(status: Fields, key: str) -> list[RigAlarm]:
    alarms = []
    for alarm in status.objects(key)[:MAX_ALARMS]:
        code = _text(alarm, "code", 40) or "alarm"
        urgent = bool(alarm.values.get("urgent", code in URGENT_CODES))
        alarms.append(
            RigAlarm(code, _text(alarm, "message"), _text(alarm, "since")[11:16], urgent, key != "alarms")
        )
    return alarms
