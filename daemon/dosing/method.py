"""The one interface behind which every dosing method stands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from bolusd.safety.gate import Request, Snapshot
from bolusd.safety.glucose import is_future
from bolusd.safety.limits import UNDER_WAY_S
from bolusd.safety.reasons import Reason
from bolusd.safety.records import BasalRate, Dose, Meal, Reading

CARBS_NEEDED = Reason(
    "carbs_needed",
    "This dose depends on the carbohydrate count. Give the grams, or use a model trained with `--no-carbs`.",
)
NOT_A_USUAL_MEAL = Reason(
    "not_a_usual_meal",
    "This model doses usual meals, and this one is much smaller. Use a model trained on carbohydrate counts.",
)


class CannotAdvise(Exception):
    """A method's own refusal."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason.message)
        self.reason = reason


@dataclass(frozen=True, slots=True)
class MealSoFar:
    """What has already happened to the meal in question."""

    had: tuple[Dose, ...] = ()
    other_times_s: tuple[float, ...] = ()  # that it was dated at before
    proposed_u: float | None = None  # all its insulin, as last proposed and commanded for no fewer grams
    is_as_proposed: bool = False  # neither its grams nor its time has changed since
    declined_u: float = 0.0  # what a person took off its doses


@dataclass(frozen=True, slots=True)
class UnsureFood:
    """An earlier meal that must never enlarge a dose, as it was only logged or not fully dosed."""

    meal: Meal
    boluses: tuple[Dose, ...] = ()


@dataclass(frozen=True, slots=True)
class Situation:
    """All that a decision may know, besides the model and the limits. The journal stores it whole."""

    snapshot: Snapshot
    meal: Meal  # dated before the snapshot when it is already under way
    earlier_meals: tuple[Meal, ...]
    basal: tuple[BasalRate, ...]  # as it ran, where known
    utc_offset_s: int
    seed: int = 0
    so_far: MealSoFar = MealSoFar()
    unsure: tuple[UnsureFood, ...] = ()  # among the earlier meals, oldest first


@dataclass(frozen=True, slots=True)
class Forecast:
    """Future CGM readings, by minutes from the snapshot."""

    minutes: tuple[int, ...]
    mean_mg_dl: tuple[float, ...]
    sd_mg_dl: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Advice:
    request: Request  # `decide` fills in its forecast limit and the meal's account
    forecast_at: Callable[[float], Forecast] | None = None  # from a dose in units
    notes: tuple[Reason, ...] = ()
    least_u: float = 0.0  # a follow-up that the gate finds less need for is not worth a bolus


class Method(Protocol):
    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        """Choose among `doses_u`: every pump step from 0 to the maximum bolus, ascending."""


@runtime_checkable
class Forecaster(Protocol):
    """A method that can also look ahead between meals. Both calls ignore `situation.meal`."""

    def outlook(self, situation: Situation) -> Forecast | None:
        """What follows if nothing more is done."""

    def follow_up(self, situation: Situation, doses_u: Sequence[float]) -> Advice | None:
        """A correction outside a meal, if one is worth asking for."""


def newest_reading(snapshot: Snapshot) -> Reading | None:
    """The reading that the gate takes as the newest, be it a marker or stale."""
    usable = (reading for reading in snapshot.readings if not is_future(reading, snapshot.now_s))
    return max(usable, key=lambda reading: (reading.time_s, -reading.mg_dl), default=None)


def is_under_way(situation: Situation) -> bool:
    """Whether the meal may already show in the glucose."""
    return situation.snapshot.now_s - situation.meal.time_s > UNDER_WAY_S
