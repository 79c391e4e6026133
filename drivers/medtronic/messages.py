"""The bodies of the pump's commands and replies.

A `stamp_s` is a reading of the pump's clock, which knows no zone, in seconds from its 1970-01-01 00:00.
"""

import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any

from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.packets import LONG_BODY_BYTES, long_body
from bolusd.safety.records import MINUTE_S, StepBand

OLD_STEPS = (StepBand(25_000, 100),)
NEW_STEPS = (StepBand(1_000, 25), StepBand(10_000, 50), StepBand(25_000, 100))
DOSING_FAMILIES = (15, 22, 23, 54)
READABLE_FAMILIES = (*DOSING_FAMILIES, 51)
NORMAL_STATE = 3
RATE_COUNTS_PER_U = 40
HALF_HOUR_S = 30 * MINUTE_S
# From empty to full, as Loop reckons. The radio stops before the pump does.
BATTERY_RANGES_V = {"alkaline": (1.18, 1.47), "lithium": (1.32, 1.58)}
ESCAPE_KEY = b"\x01"


class Command(IntEnum):
    ACK = 0x06
    NAK = 0x15
    BOLUS = 0x42
    SET_TEMP_BASAL = 0x4C
    PRESS_KEY = 0x5B
    WAKE = 0x5D
    CLOCK = 0x70
    BATTERY = 0x72
    RESERVOIR = 0x73
    HISTORY = 0x80
    MODEL = 0x8D
    TEMP_BASAL = 0x98
    SETTINGS = 0xC0
    STATUS = 0xCE


class Nak(IntEnum):
    REFUSED = 0x08
    ABOVE_MAXIMUM = 0x09
    BOLUS_IN_PROGRESS = 0x0C
    NO_SUCH_PAGE = 0x0D


@dataclass(frozen=True, slots=True)
class Model:
    number: int

    @property
    def family(self) -> int:
        return self.number % 100

    @property
    def is_new(self) -> bool:
        return self.family >= 23

    @property
    def count_mu(self) -> int:
        return 25 if self.is_new else 100

    @property
    def steps(self) -> tuple[StepBand, ...]:
        return NEW_STEPS if self.is_new else OLD_STEPS


@dataclass(frozen=True, slots=True)
class Status:
    state: int
    bolusing: bool
    suspended: bool


@dataclass(frozen=True, slots=True)
class Settings:
    max_bolus_mu: int
    max_basal_u_per_h: float
    action_h: int
    is_u50: bool


@dataclass(frozen=True, slots=True)
class Battery:
    volts: float
    is_low: bool  # by the pump's own word, which comes late

    def percent(self, chemistry: str) -> int:
        empty_v, full_v = BATTERY_RANGES_V[chemistry]
        return min(max(round(100 * (self.volts - empty_v) / (full_v - empty_v)), 0), 100)


@dataclass(frozen=True, slots=True)
class RunningTemp:
    amount: float  # U/h, or percent of the schedule
    is_percent: bool
    left_s: float


def stamp_s(year: int, month: int, day: int, hour: int, minute: int, second: int) -> int:
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        raise CodecError("the pump gave a date that does not exist") from None


def nak_in_words(code: int) -> str:
    return next((nak.name.lower().replace("_", " ") for nak in Nak if nak == code), f"error {code:02X}")


def decode_model(body: bytes) -> Model:
    length, digits = _fields(body, 9, "B3s")
    if length != 3 or not digits.isdigit():
        raise CodecError("the pump's model number is garbled")
    return Model(int(digits))


def decode_clock(body: bytes) -> int:
    hour, minute, second, year, month, day = _fields(body, 7, "3BH2B")
    return stamp_s(year, month, day, hour, minute, second)


def decode_status(body: bytes) -> Status:
    state, bolusing, suspended = _fields(body, 3, "B??")
    return Status(state, bolusing, suspended)


def decode_reservoir_mu(body: bytes, model: Model) -> int:
    (counts,) = _fields(body, 4, "2xH") if model.is_new else _fields(body, 2, "H")
    return int(counts * model.count_mu)


def decode_battery(body: bytes) -> Battery:
    is_low, centivolts = _fields(body, 3, "?H")
    return Battery(centivolts / 100, is_low)


def decode_settings(body: bytes, model: Model) -> Settings:
    # The maximum bolus counts in 0.1 U on both families. Only on old ones is the concentration's place known.
    if model.is_new:
        bolus, basal, action_h, concentration = *_fields(body, 25, "6xBH8xB"), 0
    else:
        bolus, basal, concentration, action_h = _fields(body, 21, "5xBHxB7xB")
    return Settings(bolus * 100, basal / RATE_COUNTS_PER_U, action_h, concentration == 1)


def decode_temp_basal(body: bytes) -> RunningTemp:
    is_percent, percent, rate, minutes = _fields(body, 6, "?BHH")
    return RunningTemp(percent if is_percent else rate / RATE_COUNTS_PER_U, is_percent, minutes * MINUTE_S)


def encode_arguments(arguments: bytes) -> bytes:
    return long_body(bytes([len(arguments)]) + arguments)


def encode_bolus(dose_mu: int, model: Model) -> bytes:
    """Refuses rather than rounds: what is sent must be exactly what was approved and journalled."""
    step_mu = next((band.step_mu for band in model.steps if 0 < dose_mu <= band.up_to_mu), None)
    if step_mu is None or dose_mu % step_mu:
        raise CodecError(f"a {model.number} pump cannot give a dose of {dose_mu} milliunits")
    return encode_arguments((dose_mu // model.count_mu).to_bytes(2 if model.is_new else 1))


def encode_zero_basal(duration_s: float) -> bytes:
    """No other rate can be encoded. A duration of 0 returns the pump to its schedule."""
    if duration_s not in (0, HALF_HOUR_S):
        raise CodecError(f"the basal cannot be stopped for {duration_s:g} s")
    return encode_arguments(struct.pack(">HB", 0, round(duration_s / HALF_HOUR_S)))


def _fields(body: bytes, length: int, layout: str) -> tuple[Any, ...]:
    """The length byte differs between the families, so checking it keeps one from being read as the other."""
    if len(body) != LONG_BODY_BYTES or body[0] != length:
        raise CodecError("a reply from the pump has the wrong length")
    return struct.unpack_from(f">{layout}", body, 1)
