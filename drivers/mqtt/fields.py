"""JSON from strangers: every value is checked for type and range, or is a CodecError.

No message repeats a value, so a payload cannot write to a log.
"""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from bolusd.drivers.device import CodecError

VERSION = 1
MAX_PAYLOAD_BYTES = 256 * 1024
MAX_TEXT = 200
# The years 2000 and 2100: seconds given for milliseconds, or the reverse, fall outside.
EARLIEST_S = 946_684_800
LATEST_S = 4_102_444_800


def encode(**fields: object) -> bytes:
    return json.dumps({"v": VERSION, **fields}, allow_nan=False, separators=(",", ":")).encode()


def parse(payload: bytes) -> object:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise CodecError(f"the message is over {MAX_PAYLOAD_BYTES // 1024} KiB")
    try:
        return json.loads(payload, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        raise CodecError("the message is not JSON") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise CodecError("the message has a key twice")
    return values


@dataclass(frozen=True, slots=True)
class Fields:
    """One JSON object."""

    values: dict[str, Any]

    @staticmethod
    def of(value: object) -> "Fields":
        if not isinstance(value, dict):
            raise CodecError("a JSON object was expected")
        return Fields(value)

    @staticmethod
    def versioned(payload: bytes) -> "Fields":
        fields = Fields.of(parse(payload))
        if type(fields.values.get("v")) is not int or fields.values["v"] != VERSION:
            raise CodecError(f"v must be {VERSION}")
        return fields

    def has(self, key: str) -> bool:
        return self.values.get(key) is not None

    def number(self, key: str, lowest: float, highest: float) -> float:
        value: Any = self.values.get(key)
        if type(value) not in (int, float) or not lowest <= value <= highest:
            raise CodecError(f"{key} must be a number from {lowest:.0f} to {highest:.0f}")
        return float(value)

    def whole(self, key: str, lowest: int, highest: int) -> int:
        value = self.values.get(key)
        if type(value) is not int or not lowest <= value <= highest:
            raise CodecError(f"{key} must be a whole number from {lowest} to {highest}")
        return value

    def flag(self, key: str) -> bool:
        value = self.values.get(key)
        if not isinstance(value, bool):
            raise CodecError(f"{key} must be true or false")
        return value

    def text(self, key: str, longest: int = MAX_TEXT) -> str:
        value = self.values.get(key)
        if not isinstance(value, str) or not 0 < len(value) <= longest or not value.isprintable():
            raise CodecError(f"{key} must be 1 to {longest} printable characters")
        return value

    def optional_text(self, key: str) -> str | None:
        return None if self.values.get(key) in (None, "") else self.text(key)

    def iso_time_s(self, key: str) -> float:
        try:
            moment = datetime.fromisoformat(self.text(key))
            if moment.tzinfo is not None and EARLIEST_S <= moment.timestamp() <= LATEST_S:
                return moment.timestamp()
        except (CodecError, ValueError, OverflowError):
            pass
        raise CodecError(f"{key} must be an ISO 8601 time with an offset")

    def objects(self, key: str) -> list["Fields"]:
        value = self.values.get(key)
        if not isinstance(value, list):
            raise CodecError(f"{key} must be a list")
        return [Fields.of(item) for item in value]
