"""From a history as it was recorded to what a method may learn from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np
from numpy.typing import NDArray

from bolusd.daemon.dosing.habit import MEAL_BOLUS_S, SLOTS, Habit, slot_at
from bolusd.daemon.dosing.situation import between, is_plausible
from bolusd.daemon.dosing.trace import Array, interpolate
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.records import History
from bolusd.safety.glucose import READING_PERIOD_S, SLOPE_TO_S
from bolusd.safety.limits import BOUNDS, FLAT_SPAN_MG_DL, FLAT_WINDOW_S, JUMP_MG_DL
from bolusd.safety.records import HOUR_S, MINUTE_S, Dose, Meal, Reading

MIN_MEALS = 10
MIN_SLOT_MEALS = 5
MIN_MEAL_G = 10.0
CORRECTION_UNDER_SHARE = 0.6
TOGETHER_S = 15 * MINUTE_S
TWO_HOURS_S = np.arange(9) * 15 * MINUTE_S


class TooLittleData(BadInput):
    """A longer or fuller history would train."""


@dataclass(frozen=True, slots=True)
class DosedMeal:
    """One sitting of 10 g or more, with the insulin taken within 30 minutes of it."""

    time_s: float
    carbs_g: float | None
    dose_u: float
    slot: int
    start_s: float  # the first bite or the first bolus: when advice would have been asked for


@dataclass(frozen=True, slots=True)
class TrainingData:
    time_s: Array  # of the trusted readings, at most one in five minutes
    mg_dl: Array
    boluses: tuple[Dose, ...]
    meals: tuple[Meal, ...]
    dosed_meals: tuple[DosedMeal, ...]
    habit: Habit
    history: History  # uncleaned, but no later than the rest
    left_out: tuple[str, ...]  # in sentences
    notes: tuple[str, ...] = ()  # what was assumed, in sentences

    def glucose_at(self, times_s: Array) -> Array:
        return interpolate(self.time_s, self.mg_dl, times_s)

    def traced_meals(self) -> list[DosedMeal]:
        """The dosed meals with glucose at their start, and at two or more quarter-hours of the next eight."""
        return _traced(self.dosed_meals, self.time_s, self.mg_dl)


def clean(history: History, until_s: float | None = None, use_carbs: bool = True) -> TrainingData:
    """Raises TooLittleData, saying what is missing, unless there are enough meals to learn from."""
    history = history if until_s is None else during(history, -math.inf, until_s)
    time_s, mg_dl, left_out = _trusted_trace(history.readings)
    boluses, meals, implausible = _plausible_events(history)
    dosed = _dosed_meals(meals, boluses, history)
    notes: tuple[str, ...] = ()
    if not use_carbs and len(dosed) < MIN_MEALS and boluses:
        least_u = _least_meal_bolus_u(boluses)
        marked = tuple(_sittings([Meal(bolus.time_s, None) for bolus in boluses if bolus.units >= least_u]))
        notes = (_say_boluses_mark_meals(len(marked), least_u, boluses),)
        meals, dosed = marked, _dosed_meals(marked, boluses, history, ahead_s=0)
    traced = len(_traced(dosed, time_s, mg_dl))
    if traced < MIN_MEALS:
        missing = _what_is_missing(history, len(meals), len(dosed), traced)
        if use_carbs and len(dosed) < MIN_MEALS <= len(boluses) - len(dosed) and len(time_s):
            notes = ("If the meals were not logged, use --no-carbs.",)
        raise TooLittleData(" ".join([missing, *notes]))
    return TrainingData(
        time_s, mg_dl, boluses, meals, dosed, _habit(dosed), history, (*implausible, *left_out), notes
    )


def during(history: History, start_s: float, end_s: float) -> History:
    return replace(
        history,
        readings=between(history.readings, start_s, end_s),
        boluses=between(history.boluses, start_s, end_s),
        meals=between(history.meals, start_s, end_s),
        basal=between(history.basal, start_s, end_s),
    )


def _trusted_trace(readings: Sequence[Reading]) -> tuple[Array, Array, list[str]]:
    numbers = [reading for reading in readings if reading.is_number]
    time_s = np.array([reading.time_s for reading in numbers], dtype=float)
    mg_dl = np.array([reading.mg_dl for reading in numbers], dtype=float)
    # Averaging each five minutes makes one trace of a doubled stream, which would otherwise look like jumps.
    _, period, count = np.unique(time_s // READING_PERIOD_S, return_inverse=True, return_counts=True)
    time_s, mg_dl = np.bincount(period, time_s) / count, np.bincount(period, mg_dl) / count
    flat, jumping = _flat(time_s, mg_dl), _jumping(time_s, mg_dl)
    counts = {
        "LOW, HIGH or an error code": len(readings) - len(numbers),
        "in a flat stretch": int(flat.sum()),
        "at a jump": int(jumping.sum()),
    }
    trusted = ~(flat | jumping)
    return time_s[trusted], mg_dl[trusted], [f"Readings {why}: {n}." for why, n in counts.items() if n]


def _flat(time_s: Array, mg_dl: Array) -> NDArray[np.bool_]:
    """The readings of every unbroken run that the gate would call flat."""
    flat = np.zeros(len(time_s), dtype=bool)
    lowest = highest = mg_dl
    unbroken = ~flat
    for length in range(1, min(int(FLAT_WINDOW_S / READING_PERIOD_S) + 2, len(time_s))):
        # Element i describes the run from reading i to reading i + length.
        lowest, highest = np.minimum(lowest[:-1], mg_dl[length:]), np.maximum(highest[:-1], mg_dl[length:])
        unbroken = unbroken[:-1] & (np.diff(time_s[length - 1 :]) <= SLOPE_TO_S)
        long_enough = time_s[length:] - time_s[:-length] >= FLAT_WINDOW_S - MINUTE_S
        starts = np.flatnonzero(unbroken & long_enough & (highest - lowest <= FLAT_SPAN_MG_DL))
        flat[starts[:, None] + np.arange(length + 1)] = True
    return flat


def _jumping(time_s: Array, mg_dl: Array) -> NDArray[np.bool_]:
    """The readings on both sides of a jump, since either may be the wrong one."""
    periods = np.maximum(np.diff(time_s) / READING_PERIOD_S, 1)
    before = np.flatnonzero(np.abs(np.diff(mg_dl)) / periods > JUMP_MG_DL)
    jumping = np.zeros(len(time_s), dtype=bool)
    jumping[before] = jumping[before + 1] = True
    return jumping


def _plausible_events(history: History) -> tuple[tuple[Dose, ...], tuple[Meal, ...], list[str]]:
    # Beyond any pump's maximum, a bolus is believed only of somebody who usually takes a lot.
    usual_u = median([bolus.units for bolus in history.boluses if bolus.units > 0] or [0.0])
    most_u = min(max(BOUNDS["max_bolus_u"][1], 3 * usual_u), BOUNDS["max_iob_u"][1])
    odd = [(b.time_s, f"bolus of {b.units:g} U") for b in history.boluses if not 0 <= b.units <= most_u]
    odd += [
        (m.time_s, f"meal of {m.carbs_g:g} g") for m in history.meals if m.carbs_g and not is_plausible(m)
    ]
    return (
        tuple(bolus for bolus in history.boluses if 0 < bolus.units <= most_u),
        tuple(filter(is_plausible, history.meals)),
        [
            f"An implausible {what} at {history.local_time(at_s):%Y-%m-%d %H:%M}."
            for at_s, what in sorted(odd)
        ],
    )


def _sittings(meals: Sequence[Meal]) -> list[Meal]:
    """Courses within half an hour of the first are one meal."""
    sittings: list[Meal] = []
    for meal in meals:
        if sittings and meal.time_s - sittings[-1].time_s <= MEAL_BOLUS_S:
            so_far_g = sittings[-1].carbs_g
            total_g = None if so_far_g is None or meal.carbs_g is None else so_far_g + meal.carbs_g
            sittings[-1] = Meal(sittings[-1].time_s, total_g)
        else:
            sittings.append(meal)
    return sittings


def _dosed_meals(
    meals: Sequence[Meal], boluses: Sequence[Dose], history: History, ahead_s: float = MEAL_BOLUS_S
) -> tuple[DosedMeal, ...]:
    sittings = _sittings(meals)
    times_s = [-math.inf, *(meal.time_s for meal in sittings), math.inf]
    dosed = []
    for before_s, meal, after_s in zip(times_s, sittings, times_s[2:], strict=False):
        # A bolus between two meals belongs to the nearer alone.
        from_s = max(meal.time_s - ahead_s, math.nextafter((before_s + meal.time_s) / 2, math.inf))
        own = between(boluses, from_s, min(meal.time_s + MEAL_BOLUS_S, (meal.time_s + after_s) / 2))
        own = _without_corrections(own, between(meals, meal.time_s, meal.time_s + MEAL_BOLUS_S))
        if own and is_plausible(meal) and (meal.carbs_g is None or meal.carbs_g >= MIN_MEAL_G):
            slot = slot_at(meal.time_s, history.utc_offset_s(meal.time_s))
            dose_u = sum(bolus.units for bolus in own)
            dosed.append(DosedMeal(meal.time_s, meal.carbs_g, dose_u, slot, min(meal.time_s, own[0].time_s)))
    return tuple(dosed)


def _without_corrections(boluses: tuple[Dose, ...], courses: Sequence[Meal]) -> tuple[Dose, ...]:
    """A small bolus that came with neither food nor the main one is a follow-up, or a loop's own."""
    if len(boluses) < 2:
        return boluses
    main = max(boluses, key=lambda bolus: bolus.units)
    moments_s = [main.time_s, *(course.time_s for course in courses)]
    return tuple(
        bolus
        for bolus in boluses
        if bolus.units >= CORRECTION_UNDER_SHARE * main.units
        or any(abs(bolus.time_s - moment_s) <= TOGETHER_S for moment_s in moments_s)
    )


def _least_meal_bolus_u(boluses: Sequence[Dose]) -> float:
    """A third of a large bolus. A loop gives so many small ones that "large" must go by insulin as well."""
    units = np.sort([bolus.units for bolus in boluses])
    by_insulin_u = units[np.searchsorted(units.cumsum(), 0.75 * units.sum())]
    return float(max(np.quantile(units, 0.9), by_insulin_u)) / 3


def _say_boluses_mark_meals(marked: int, least_u: float, boluses: Sequence[Dose]) -> str:
    small = sum(bolus.units < least_u for bolus in boluses)
    return (
        f"Too few meals are logged with a bolus, so boluses of {least_u:.1f} U or more are taken for meals. "
        f"That gives {marked}, and some of them may be corrections."
    ) + (
        f" The {small} smaller boluses are taken for corrections or a loop's automatic boluses."
        if small
        else ""
    )


def _traced(meals: Sequence[DosedMeal], time_s: Array, mg_dl: Array) -> list[DosedMeal]:
    glucose = interpolate(time_s, mg_dl, np.array([meal.start_s for meal in meals])[:, None] + TWO_HOURS_S)
    # Asking for all two hours would shut out the person who reads HIGH after most meals.
    known = ~np.isnan(glucose)
    return [meal for meal, row in zip(meals, known, strict=True) if row[0] and row[1:].sum() >= 2]


def _habit(meals: Sequence[DosedMeal]) -> Habit:
    ratios = [meal.carbs_g / meal.dose_u for meal in meals if meal.carbs_g]
    by_slot = [[meal.dose_u for meal in meals if meal.slot == slot] for slot in SLOTS]
    breakfast_u, other_u = (
        median(own if len(own) >= MIN_SLOT_MEALS else [meal.dose_u for meal in meals]) for own in by_slot
    )
    return Habit(median(ratios) if ratios else None, (breakfast_u, other_u))


def _what_is_missing(history: History, meals: int, dosed: int, traced: int) -> str:
    need = (
        f"Too little data: training needs {MIN_MEALS} meals, each with a bolus within 30 min and CGM "
        f"readings around it. There are {traced}: add {MIN_MEALS - traced} more."
    )
    series = {
        "glucose (glucose_mg_dl)": history.readings,
        "insulin (bolus_u)": history.boluses,
        "meals (carbs_g)": meals or history.meals,
    }
    if absent := [name for name, rows in series.items() if not rows]:
        return (
            f"{need} The history has no {' and no '.join(absent)} in that time. "
            "Add those rows, or name an export that holds them as a further file."
        )
    unread = f", and {dosed - traced} of those lack trusted readings" if dosed > traced else ""
    gaps_s = np.diff([reading.time_s for reading in history.readings])
    days = gaps_s[gaps_s <= HOUR_S].sum() / HOUR_S / 24
    short = f" The readings cover {days:.1f} days, and two weeks are usually enough." if days < 7 else ""
    return f"{need} Of {meals} meals, {dosed} are of {MIN_MEAL_G:g} g or more with a bolus{unread}.{short}"
