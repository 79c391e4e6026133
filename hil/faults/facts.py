"""What the judge knows: what the person asked for and told, and what the devices reported."""

import math
from dataclasses import dataclass, field
from datetime import datetime

from bolusd.daemon.settings import Settings
from bolusd.hil.faults.meals import Meal, Meals
from bolusd.hil.faults.trace import Trace, points_at
from bolusd.hil.faults.truth import Span, Truth

JITTER_S = 30.0  # what reads take, and clock steps too small for the daemon to act on


@dataclass(frozen=True, slots=True)
class Ask:
    """What the daemon is being asked to dose. A person who confirms has seen a decision's dose at a time."""

    meal: Meal | None = None  # None for a follow-up
    meal_id: str = ""
    id_was_spent: bool = False  # when the meal was announced under it
    decision_id: str | None = None
    seen_mu: float = math.inf
    seen_s: float = math.inf

    @property
    def is_confirmed(self) -> bool:
        return self.seen_s < math.inf


@dataclass(slots=True)
class Command:
    time_s: float
    ask: Ask
    dose_mu: int
    id: str | None  # only over MQTT
    decision_id: str | None
    bolus: int | None = None  # its number in the pump's record


@dataclass(slots=True)
class Facts:
    """Times are true ones."""

    settings: Settings
    truth: Truth
    knows_the_method: bool  # not of a daemon on another machine, which may have a model
    meals: Meals = field(default_factory=Meals)
    commands: list[Command] = field(default_factory=list)  # those that the present journal must hold
    readings: dict[float, float] = field(default_factory=dict)  # those that reached the daemon's side
    trace_known_s: float = -math.inf  # from when earlier readings can be relied on to have come too
    noisy_s: float = math.nan  # the last reading that the sensor itself called noisy
    meters: dict[float, float] = field(default_factory=dict)
    retracted: list[Span] = field(default_factory=list)
    declined_s: float = -math.inf  # when a person last lowered or cancelled a meal's dose
    paused: bool = False
    host_error_s: float = 0.0
    clock_was_off: bool = False  # when the present request began

    def trace(self, time_s: float) -> Trace:
        return Trace(
            points_at(time_s, self.readings, -math.inf),
            points_at(time_s, self.readings, self.trace_known_s),
            points_at(time_s, self.meters, -math.inf),
            (time_s - self.noisy_s) / 60,
            self.settings.limits.low_mg_dl,
            (JITTER_S + min(abs(self.host_error_s), 180)) / 60,
        )

    def ratios(self) -> tuple[float, float] | None:
        """The clinician's grams and mg/dL for a unit, where they are the same all day."""
        if (calculator := self.settings.calculator) is None or not self.knows_the_method:
            return None
        ratio, factor = calculator.carb_ratio_g_per_u, calculator.correction_mg_dl_per_u
        return None if isinstance(ratio, dict) or isinstance(factor, dict) else (ratio, factor)

    def given_u(self, commands: list[Command], now_s: float) -> float:
        pump = self.truth.pump
        return sum(
            self.truth.told_u(pump.boluses(c.bolus)[0], now_s) for c in commands if c.bolus is not None
        )

    def insulin_since(self, time_s: float, now_s: float) -> bool:
        pen = any(dose.start_s > time_s for dose in self.truth.pen_doses)
        return pen or bool(self.truth.shown_boluses(time_s, now_s))

    def retracted_insulin_acts(self, now_s: float) -> bool:
        acts_s = self.settings.limits.insulin_duration_h * 3600 - JITTER_S * 10
        return any(now_s - dose.start_s < acts_s for dose in self.retracted)

    def pump_clock_error_s(self, host_error_s: float = 0.0) -> float:
        status = self.truth.pump.status()
        shown = datetime.fromtimestamp(status.time_s + host_error_s, self.settings.zone)
        offset = shown.utcoffset() if self.settings.pump.transport == "serial" else None
        return status.pump_time_s - shown.timestamp() - (offset.total_seconds() if offset else 0)

    def clock_is_off(self) -> bool:
        return abs(self.pump_clock_error_s(self.host_error_s)) > 95
