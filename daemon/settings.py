"""The settings file: one TOML file, checked whole before anything starts."""

import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar
from zoneinfo import ZoneInfo

from bolusd.daemon.daily import Daily, check_daily, check_time_of_day
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import read_text
from bolusd.daemon.method_address import is_address, starting_at
from bolusd.daemon.notify_settings import NotifySettings
from bolusd.daemon.plain import Misfit, from_plain
from bolusd.daemon.web_settings import WebSettings
from bolusd.drivers.mqtt.settings import BrokerSettings, FeedSettings
from bolusd.safety.limits import Limits

FORMAT_VERSION = 1
CALCULATOR = "calculator"
MAX_BYTES = 100_000
MAX_PARTICIPANT = 32
DEFAULT_SOCKET = Path("control.sock")

_TOML_SLIPS = {
    r"=\s*\d+,\d": "Write decimals with a point.",
    "[\u201c\u201d\u201e\u2018\u2019]": "Use straight quotation marks.",
    r"[^\S \t]|\u200b": "The line holds a no-break or invisible space; type it again.",
    "^```": "Remove the lines of backticks.",
}

T = TypeVar("T")
Transport = Literal["serial", "mqtt"]


@dataclass(frozen=True, slots=True)
class CgmSettings:
    transport: Transport
    port: Path | None = None
    format: Literal["nightscout", "gluco-hub"] = "nightscout"
    topic: str | None = None
    patient: str | None = None

    def __post_init__(self) -> None:
        _require_for_serial(self.transport, port=self.port)
        self.feed()

    def feed(self) -> FeedSettings:
        return FeedSettings(self.format, self.topic, self.patient)


@dataclass(frozen=True, slots=True)
class PumpSettings:
    transport: Transport
    port: Path | None = None
    serial: str | None = None
    region: Literal["us", "worldwide"] = "us"
    rtscts: bool = False
    battery: Literal["alkaline", "lithium"] = "alkaline"

    def __post_init__(self) -> None:
        _require_for_serial(self.transport, port=self.port, serial=self.serial)
        if self.serial is not None and not re.fullmatch("[0-9]{6}", self.serial):
            raise ValueError("serial must be the pump's six digits")


@dataclass(frozen=True, slots=True)
class CalculatorSettings:
    carb_ratio_g_per_u: Daily
    correction_mg_dl_per_u: Daily

    def __post_init__(self) -> None:
        check_daily("carb_ratio_g_per_u", self.carb_ratio_g_per_u, 2, 150)
        # From 10, so that a factor in mmol/L is refused and not taken for one 18 times as strong.
        check_daily("correction_mg_dl_per_u", self.correction_mg_dl_per_u, 10, 500)


@dataclass(frozen=True, slots=True)
class ScheduledMeal:
    name: str
    at: str
    carbs_g: float | None = None

    def __post_init__(self) -> None:
        check_time_of_day("at", self.at)
        if not re.fullmatch(r"[\w -]{1,30}", self.name):
            raise ValueError("name must be 1 to 30 letters, digits, spaces or hyphens")


@dataclass(frozen=True, slots=True)
class RelearningSettings:
    at: str
    history_days: int = 28

    def __post_init__(self) -> None:
        check_time_of_day("at", self.at)
        if not 7 <= self.history_days <= 90:
            raise ValueError("history_days must be from 7 to 90")


@dataclass(frozen=True, slots=True)
class Settings:
    limits: Limits
    cgm: CgmSettings
    pump: PumpSettings
    timezone: str
    format: int = FORMAT_VERSION
    mode: Literal["advise", "confirm", "auto"] = "confirm"
    units: Literal["mg/dL", "mmol/L"] = "mg/dL"
    journal: Path = Path("journal.sqlite")
    socket: Path = DEFAULT_SOCKET
    model: Path = Path("model.json")
    basal_u_per_h: Daily | None = None
    low_reservoir_u: float = 20.0
    remote_meals: bool = False
    method: str | None = None
    follow_up: bool = False
    low_guard: bool = False
    calculator: CalculatorSettings | None = None
    mqtt: BrokerSettings | None = None
    meals: tuple[ScheduledMeal, ...] = ()
    relearning: RelearningSettings | None = None
    web: WebSettings = field(default_factory=WebSettings)
    participant: str | None = None
    notify: NotifySettings | None = None

    def __post_init__(self) -> None:
        if self.participant is not None and not is_study_code(self.participant):
            raise ValueError(
                f'participant must be a study code such as "P07": 1 to {MAX_PARTICIPANT} printable '
                "characters, with no space at either end"
            )
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError, RecursionError):
            raise ValueError(
                f'timezone must be a name such as "Europe/Paris", not {self.timezone!r}'
            ) from None
        if self.basal_u_per_h is not None:
            check_daily("basal_u_per_h", self.basal_u_per_h, 0, 10)
        if not 0 <= self.low_reservoir_u <= 100:
            raise ValueError("low_reservoir_u must be from 0 to 100")
        if self.mqtt is None and (self.remote_meals or "mqtt" in (self.cgm.transport, self.pump.transport)):
            raise ValueError("mqtt is missing: the mqtt transport and remote_meals need that table")
        if self.method not in (None, CALCULATOR) and not is_address(str(self.method)):
            raise ValueError(
                'method must be "calculator", "FILE.py:NAME" or "MODULE:NAME"; leave it out to dose by the model'
            )
        if self.method == CALCULATOR and self.calculator is None:
            raise ValueError('method is "calculator", so the [calculator] table is needed')
        if self.follow_up and self.calculator is None:
            raise ValueError(
                "follow_up needs the [calculator] table, whose correction factor limits each dose"
            )
        if len({meal.name for meal in self.meals}) < len(self.meals):
            raise ValueError("meals must each have a name of their own")
        if not all(0 <= (meal.carbs_g or 0) <= self.limits.max_carbs_g for meal in self.meals):
            raise ValueError(f"meals: carbs_g must be from 0 to {self.limits.max_carbs_g:g}")

    @property
    def guards_lows(self) -> bool:
        return self.low_guard and self.mode != "advise"

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)


def is_study_code(text: str) -> bool:
    """It may hold markup, so whatever shows it must escape it."""
    return 0 < len(text) <= MAX_PARTICIPANT and text.isprintable() and text == text.strip()


def load_settings(path: Path) -> Settings:
    """Relative paths in the file start at its folder."""
    return parse_settings(read_text(path, MAX_BYTES), path)


def socket_of_broken_settings(path: Path) -> Path | None:
    """Where a running daemon listens, read from one line, so that a slip elsewhere cannot prevent a pause."""
    with suppress(BadInput, ValueError, TypeError, OSError):
        line = re.search(r"(?m)^\s*socket\s*=.*", read_text(path, MAX_BYTES))
        socket = path.absolute().parent / (
            tomllib.loads(line[0].strip())["socket"] if line else DEFAULT_SOCKET
        )
        return socket if socket.is_socket() else None
    return None


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is not valid TOML: {error}{_likely_cause(text, str(error))}") from None
    if isinstance(table.get("format"), int) and table["format"] != FORMAT_VERSION:
        raise BadInput(f"{path}: format must be {FORMAT_VERSION}; a later one needs a newer bolusd")
    return table


def checked(kind: type[T], table: dict[str, Any], text: str, path: Path) -> T:
    """The record in a table that was parsed from `text`."""
    try:
        return from_plain(kind, table, path.absolute().parent)
    except Misfit as error:
        raise BadInput(f"{path}: {error}{_line_of_key(text, str(error))}") from None


def parse_settings(text: str, path: Path) -> Settings:
    if not (table := parse_toml(text, path)):
        raise BadInput(f"{path} holds no settings. Write them with `bolusd init`.")
    settings, folder = checked(Settings, table, text, path), path.absolute().parent
    return replace(
        settings,
        journal=folder / settings.journal,
        socket=folder / settings.socket,
        model=folder / settings.model,
        method=settings.method and starting_at(folder, settings.method),
    )


def _likely_cause(text: str, message: str) -> str:
    """The line itself is not shown, as it may hold a password or a serial number."""
    number = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1].partition("#")[0] if number else ""
    return next((f". {advice}" for slip, advice in _TOML_SLIPS.items() if re.search(slip, line)), "")


def _line_of_key(text: str, message: str) -> str:
    """Where the key that the message starts with is set, if that is on just one line."""
    table, numbers = "", []
    for number, line in enumerate(text.split("\n"), start=1):
        if heading := re.match(r"\s*\[+\s*([\w.]+)", line):
            table = f"{heading[1]}."
        elif (key := re.match(r"\s*([\w.]+)\s*=", line)) and message.startswith(f"{table}{key[1]} "):
            numbers.append(number)
    return f" (line {numbers[0]})" if len(numbers) == 1 else ""


def _require_for_serial(transport: Transport, **values: object) -> None:
    for key, value in values.items():
        if transport == "serial" and value is None:
            raise ValueError(f"{key} is missing, and the serial transport needs it")
