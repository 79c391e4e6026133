"""The line protocol: one JSON object in, one out."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import IO, Any

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.views import Json
from bolusd.hil.lockstep.lockstep import Lockstep

MAX_LINE_BYTES = 65_536
MAX_MG_DL = 10_000
MAX_UNITS = 1e6
LAST_YEAR = 2999


def read_lines(stream: IO[bytes]) -> Iterator[bytes]:
    """A line that is too long comes cut short, and the rest of it is never held in memory."""
    while line := stream.readline(MAX_LINE_BYTES + 1):
        rest = line
        while len(rest) > MAX_LINE_BYTES and not rest.endswith(b"\n"):
            rest = stream.readline(MAX_LINE_BYTES + 1)
        yield line


def answer(lockstep: Lockstep, line: bytes) -> Json:
    try:
        result = _carry_out(lockstep, _parse(line))
    except (BadInput, Failure) as error:
        result = {"error": str(error)}
    return {**result, "bolus_u": lockstep.pump.take_bolus_u(), "basal_u_per_h": lockstep.pump.basal_u_per_h}


def _parse(line: bytes) -> Json:
    if len(line) > MAX_LINE_BYTES:
        raise BadInput(f"a line may have at most {MAX_LINE_BYTES} bytes")
    try:
        fields = json.loads(line.decode("utf-8-sig"), object_pairs_hook=_each_key_once)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"the line is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise BadInput("the line must be one JSON object")
    return fields


def _each_key_once(pairs: list[tuple[str, Any]]) -> Json:
    if len(fields := dict(pairs)) < len(pairs):
        raise BadInput("the line gives a key twice")
    return fields


def _carry_out(lockstep: Lockstep, fields: Json) -> Json:
    if "time" in fields:
        _allow(fields, "time", "glucose_mg_dl")
        silent = fields.get("glucose_mg_dl") is None
        mg_dl = None if silent else _number(fields, "glucose_mg_dl", MAX_MG_DL)
        lockstep.advance(_time_s(fields["time"]), mg_dl)
        return {"status": lockstep.status()}
    if "run" in fields:
        _allow(fields, "run")
        return _run(lockstep, fields["run"])
    if "pump" in fields:
        _work_pump(lockstep, fields)
        return {}
    raise BadInput('the line needs one of the keys "time", "run" and "pump"')


def _run(lockstep: Lockstep, words: object) -> Json:
    try:
        if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
            raise BadInput('run must be a list of words in quotes, such as ["meal", "60"]')
        return {"exit": 0, "output": lockstep.run(words)}
    except (BadInput, Failure) as error:
        return {"exit": 2 if isinstance(error, BadInput) else 1, "error": str(error)}


def _work_pump(lockstep: Lockstep, fields: Json) -> None:
    pump, action = lockstep.pump, fields["pump"]
    _allow(fields, "pump", *([] if action in ("clear", "reachable", "unreachable") else ["units"]))
    match action:
        case "keypad":
            if not (units := _number(fields, "units", MAX_UNITS)):
                raise BadInput("units must be more than 0")
            pump.keypad(units)
        case "block":
            pump.block(_number(fields, "units", MAX_UNITS))
        case "clear":
            pump.clear()
        case "reachable" | "unreachable":
            pump.reachable = action == "reachable"
        case _:
            raise BadInput('pump must be "keypad", "block", "clear", "unreachable" or "reachable"')


def _allow(fields: Json, *keys: str) -> None:
    for key in fields:
        if key not in keys:
            raise BadInput(f"{key[:40]!r} is not a key of this line; its keys are {', '.join(keys)}")


def _number(fields: Json, key: str, highest: float) -> float:
    value = fields.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= highest:
        raise BadInput(f"{key} must be a number from 0 to {highest:.0f}")
    return float(value)


def _time_s(text: Any) -> float:
    try:
        time = datetime.fromisoformat(text)
    except (ValueError, TypeError):
        time = None
    if time is None or time.tzinfo is None or time.year > LAST_YEAR:
        raise BadInput('time must be a time with a UTC offset, such as "2026-03-09T08:05:00+00:00"')
    return time.timestamp()
