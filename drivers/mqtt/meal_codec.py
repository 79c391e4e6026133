"""The message that announces a meal."""

from dataclasses import dataclass

from bolusd.drivers.device import CodecError
from bolusd.drivers.mqtt.fields import EARLIEST_S, LATEST_S, Fields, encode
from bolusd.safety.records import MINUTE_S

MAX_AHEAD_S = 5 * MINUTE_S
MAX_ID = 64
MEAL_KEYS = ("v", "id", "deadline", "carbs_g")


@dataclass(frozen=True, slots=True)
class MealMessage:
    id: str
    carbs_g: float | None  # the gate judges it against the limit
    deadline_s: float


def encode_meal(meal_id: str, deadline_s: float, carbs_g: float | None) -> bytes:
    return encode(id=meal_id, deadline=deadline_s, carbs_g=carbs_g)


def decode_meal(payload: bytes, now_s: float) -> MealMessage:
    fields = Fields.versioned(payload)
    # A misspelt `carbs_g` would otherwise turn a snack into an uncounted meal, and get its dose.
    if not fields.values.keys() <= set(MEAL_KEYS):
        raise CodecError(f"the only keys are {', '.join(MEAL_KEYS)}")
    if isinstance(fields.values.get("deadline"), str):
        deadline_s = fields.iso_time_s("deadline")
    else:
        deadline_s = fields.number("deadline", EARLIEST_S, LATEST_S)
    if deadline_s < now_s:
        raise CodecError("its deadline has passed")
    if deadline_s > now_s + MAX_AHEAD_S:
        raise CodecError(f"its deadline is over {MAX_AHEAD_S / MINUTE_S:g} min ahead")
    carbs_g = fields.number("carbs_g", 0, 1000) if fields.has("carbs_g") else None
    return MealMessage(fields.text("id", MAX_ID), carbs_g, deadline_s)
