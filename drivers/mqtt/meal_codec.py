"""The message that announces a meal."""

from dataclasses import dataclass, field

from bolusd.drivers.device import CodecError
from bolusd.drivers.mqtt.fields import EARLIEST_S, LATEST_S, Fields, encode
from bolusd.safety.records import MINUTE_S

MAX_AHEAD_S = 5 * MINUTE_S
MAX_ID = 64
MEAL_KEYS = ("v", "id", "deadline", "carbs_g", "ago_min", "began", "another")
MAX_AGO_MIN = 240


@dataclass(frozen=True, slots=True)
class MealMessage:
    id: str
    carbs_g: float | None  # the gate judges it against the limit
    deadline_s: float
    # Left out of comparing, as `ago_min` dates each copy of one message differently.
    began_s: float | None = field(default=None, compare=False)
    another: bool = False


def encode_meal(meal_id: str, deadline_s: float, carbs_g: float | None) -> bytes:
    return encode(id=meal_id, deadline=deadline_s, carbs_g=carbs_g)


def decode_meal(payload: bytes, now_s: float) -> MealMessage:
    fields = Fields.versioned(payload)
    # A misspelt `carbs_g` would otherwise turn a snack into an uncounted meal, and get its dose.
    if not fields.values.keys() <= set(MEAL_KEYS):
        raise CodecError(f"the only keys are {', '.join(MEAL_KEYS)}")
    deadline_s = _time_s(fields, "deadline")
    if deadline_s < now_s:
        raise CodecError("its deadline has passed")
    if deadline_s > now_s + MAX_AHEAD_S:
        raise CodecError(f"its deadline is over {MAX_AHEAD_S / MINUTE_S:g} min ahead")
    carbs_g = fields.number("carbs_g", 0, 1000) if fields.has("carbs_g") else None
    another = fields.values.get("another", False)
    if not isinstance(another, bool):
        raise CodecError("another must be true or false")
    return MealMessage(fields.text("id", MAX_ID), carbs_g, deadline_s, _began_s(fields, now_s), another)


def _began_s(fields: Fields, now_s: float) -> float | None:
    if fields.has("ago_min") and fields.has("began"):
        raise CodecError("give ago_min or began, not both")
    if fields.has("ago_min"):
        return now_s - fields.number("ago_min", 0, MAX_AGO_MIN) * MINUTE_S
    began_s = _time_s(fields, "began") if fields.has("began") else None
    if began_s is not None and not -MINUTE_S <= now_s - began_s <= MAX_AGO_MIN * MINUTE_S:
        raise CodecError(f"began must be within the last {MAX_AGO_MIN} min")
    return began_s


def _time_s(fields: Fields, key: str) -> float:
    if isinstance(fields.values.get(key), str):
        return fields.iso_time_s(key)
    return fields.number(key, EARLIEST_S, LATEST_S)
