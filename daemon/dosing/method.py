"""The one interface behind which every dosing method stands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from bolusd.safety.gate import Request, Snapshot
from bolusd.safety.reasons import Reason
from bolusd.safety.records import BasalRate, Meal


@dataclass(frozen=True, slots=True)
class Situation:
    """All that a decision may know, besides the model and the limits. The journal stores it whole."""

    snapshot: Snapshot
    meal: Meal  # dated before the snapshot when it is already under way
    earlier_meals: tuple[Meal, ...]
    basal: tuple[BasalRate, ...]  # as it ran, where known
    utc_offset_s: int
    seed: int = 0


@dataclass(frozen=True, slots=True)
class Forecast:
    """Future CGM readings, by minutes from the snapshot."""

    minutes: tuple[int, ...]
    mean_mg_dl: tuple[float, ...]
    sd_mg_dl: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Advice:
    request: Request  # `decide` fills in its forecast limit
    forecast_at: Callable[[float], Forecast] | None = None  # from a dose in units
    notes: tuple[Reason, ...] = ()


class Method(Protocol):
    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        """Choose among `doses_u`: every pump step from 0 to the maximum bolus, ascending."""
