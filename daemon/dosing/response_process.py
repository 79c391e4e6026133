"""The Gaussian process behind `response`. docs/method.md has its equations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import HOUR_S, MINUTE_S, Dose, Reading

DAY_S = 24 * HOUR_S
STEP_S = 15 * MINUTE_S
LOOK_BACK_S = 7 * HOUR_S

# A curve is linear between these lags, and 0 at the first and the last.
LAGS_MIN = np.array([0.0, 15, 30, 45, 60, 90, 120, 150, 180, 240, 300, 360, 450, 540, 720, 900, 1080])
KNOTS = len(LAGS_MIN) - 2
MEMORY_S = float(LAGS_MIN[-1]) * MINUTE_S
HARMONICS = 3
RHYTHM_TERMS = 1 + 2 * HARMONICS

SENSOR_MIN = 42.0
DRIFTS_MIN = (40.0, 150.0, 600.0)
SHIFT_S = 15 * MINUTE_S
ABSORPTION_MIN = 90.0
NOISES = (
    "white",
    "sensor",
    "fast drift",
    "drift",
    "slow drift",
    "meal size",
    "meal time",
    "absorption",
    "insulin",
)
READING_NOISES = 2  # the first of NOISES, which are in the reading and not in the body
PIVOT_MG_DL = 140.0
POWER = 0.5


def warp(mg_dl: ArrayLike) -> Array:
    """The scale on which effects add up: a unit does more, and errors are larger, when glucose is high."""
    return PIVOT_MG_DL * (1 + ((np.asarray(mg_dl, dtype=float) / PIVOT_MG_DL) ** POWER - 1) / POWER)


def unwarp(warped: Array) -> Array:
    return PIVOT_MG_DL * np.maximum(1 + POWER * (warped / PIVOT_MG_DL - 1), 0.1**POWER) ** (1 / POWER)


class Portion(NamedTuple):
    time_s: float
    grams: float
    slot: int


@dataclass(frozen=True, slots=True)
class Inputs:
    """What moves glucose. A row of `meals` is a Portion, and a row of `doses` is (time_s, units)."""

    meals: Array
    doses: Array
    utc_offset_s: float

    @classmethod
    def of(cls, meals: Iterable[Portion], doses: Iterable[Dose], utc_offset_s: float) -> Self:
        slices: list[tuple[float, float]] = []
        for dose in doses:
            count = int(min(dose.duration_s, DAY_S) // STEP_S) + 1
            slices += [
                (dose.time_s + dose.duration_s * (i + 0.5) / count, dose.units / count) for i in range(count)
            ]
        return cls(np.array(list(meals)).reshape(-1, 3), np.array(slices).reshape(-1, 2), utc_offset_s)

    def between(self, start_s: float, end_s: float, utc_offset_s: float) -> "Inputs":
        meals, doses = (
            rows[(rows[:, 0] >= start_s) & (rows[:, 0] <= end_s)] for rows in (self.meals, self.doses)
        )
        return Inputs(meals, doses, utc_offset_s)


@dataclass(frozen=True, slots=True)
class Trace:
    """Readings that are numbers, in time order, on the warped scale."""

    times_s: Array
    warped: Array

    @classmethod
    def of(cls, readings: Iterable[Reading]) -> Self:
        rows = np.array(sorted((r.time_s, r.mg_dl) for r in readings if r.is_number)).reshape(-1, 2)
        return cls(rows[:, 0], warp(rows[:, 1]))

    def between(self, start_s: float, end_s: float) -> "Trace":
        span = slice(*np.searchsorted(self.times_s, [start_s, end_s], side="right"))
        return Trace(self.times_s[span], self.warped[span])

    def thinned(self) -> "Trace":
        """About one reading a step, counted back from the newest."""
        kept, next_s = [], np.inf
        for index, time_s in reversed(list(enumerate(self.times_s.tolist()))):
            if time_s <= next_s:
                kept.append(index)
                next_s = time_s - 0.85 * STEP_S
        return Trace(self.times_s[kept[::-1]], self.warped[kept[::-1]])


def curve_at(knots: Array, lags_s: Array) -> Array:
    return np.interp(lags_s / MINUTE_S, LAGS_MIN, np.concatenate([[0.0], knots, [0.0]]))


def rhythm_terms(local_s: Array) -> Array:
    angles = np.outer(local_s % DAY_S * (2 * np.pi / DAY_S), np.arange(1, HARMONICS + 1))
    return np.column_stack([np.ones(len(local_s)), np.sin(angles), np.cos(angles)])


def background_kernels(times_s: Array) -> Array:
    """The covariance, at unit variance, of each noise that no meal or dose causes."""
    gaps_min = np.abs(times_s[:, None] - times_s) / MINUTE_S
    scaled = [np.sqrt(3) / length_min * gaps_min for length_min in DRIFTS_MIN]
    return np.array(
        [np.eye(len(times_s)), np.exp(-gaps_min / SENSOR_MIN), *((1 + r) * np.exp(-r) for r in scaled)]
    )


@dataclass(frozen=True, slots=True)
class Process:
    """One person's glucose, on the warped scale."""

    carb_curves: Array  # the rise from one gram, by slot and knot
    insulin_curve: Array  # the fall from one unit, by knot; always positive
    rhythm: Array  # the level, and its harmonics over the day
    variances: Array  # of NOISES

    @property
    def mg_dl_per_u(self) -> float:
        return float(self.insulin_curve.max())

    def meal_effects(self, times_s: Array, meals: Array) -> Array:
        """By time and meal."""
        effects = np.empty((len(times_s), len(meals)))
        for column, (time_s, grams, slot) in enumerate(meals.tolist()):
            effects[:, column] = grams * curve_at(self.carb_curves[int(slot)], times_s - time_s)
        return effects

    def dose_effects(self, times_s: Array, doses: Array) -> Array:
        """By time and dose."""
        effects: Array = doses[:, 1] * curve_at(self.insulin_curve, times_s[:, None] - doses[:, 0])
        return effects

    def mean(self, times_s: Array, inputs: Inputs) -> Array:
        rise = self.meal_effects(times_s, inputs.meals).sum(axis=1)
        fall = self.dose_effects(times_s, inputs.doses).sum(axis=1)
        mean: Array = rhythm_terms(times_s + inputs.utc_offset_s) @ self.rhythm + rise - fall
        return mean

    def input_kernels(self, times_s: Array, inputs: Inputs) -> Array:
        """The covariance, at unit variance, of each way in which a meal or a dose departs from its curve."""
        rises = self.meal_effects(times_s, inputs.meals)
        later, earlier = (
            self.meal_effects(times_s + shift_s, inputs.meals) for shift_s in (SHIFT_S, -SHIFT_S)
        )
        shifts = (later - earlier) / 2
        falls = self.dose_effects(times_s, inputs.doses)
        sizes = rises @ rises.T
        nearness = np.exp(-0.5 * ((times_s[:, None] - times_s) / (ABSORPTION_MIN * MINUTE_S)) ** 2)
        return np.array([sizes, shifts @ shifts.T, sizes * nearness, falls @ falls.T])

    def predict(self, trace: Trace, inputs: Inputs, now_s: float, times_s: Array) -> "Prediction":
        """Condition on the readings up to now."""
        past = trace.between(now_s - LOOK_BACK_S, now_s).thinned()
        seen = len(past.times_s)
        all_s = np.concatenate([past.times_s, times_s])
        mean = self.mean(all_s, inputs)
        kernels = np.concatenate([background_kernels(all_s), self.input_kernels(all_s, inputs)])
        kernels *= self.variances[:, None, None]
        total = kernels.sum(axis=0)
        gains = np.linalg.solve(total[:seen, :seen], total[:seen, seen:]).T
        return Prediction(
            mean[seen:] + gains @ (past.warped - mean[:seen]),
            total[seen:, seen:] - gains @ total[:seen, seen:],
            kernels[:READING_NOISES, seen:, seen:].sum(axis=0),
        )


@dataclass(frozen=True, slots=True)
class Prediction:
    """Future readings, on the warped scale."""

    mean: Array
    covariance: Array
    sensor_covariance: Array

    def in_mg_dl(self, fall: Array | float = 0.0) -> tuple[Array, Array]:
        """Their mean and SD, after a further fall."""
        mean_mg_dl = unwarp(self.mean - fall)
        return mean_mg_dl, np.sqrt(np.diag(self.covariance)) * (mean_mg_dl / PIVOT_MG_DL) ** (1 - POWER)
