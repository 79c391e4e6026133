"""The method of Cai, Liu, Ji and Shi (arXiv:2101.08044): eight one-step Gaussian processes."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bolusd.daemon.dosing.gp import GaussianProcess
from bolusd.daemon.dosing.habit import SLOTS, Habit, slot_at
from bolusd.daemon.dosing.method import (
    CARBS_NEEDED,
    NOT_A_USUAL_MEAL,
    Advice,
    CannotAdvise,
    Forecast,
    Situation,
    is_under_way,
)
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.risk import normal_draws, risk_sensitive
from bolusd.daemon.dosing.trace import MAX_GAP_S, Array
from bolusd.daemon.dosing.validation import MODEL_FAILED, Validation
from bolusd.safety.gate import Request
from bolusd.safety.glucose import is_future
from bolusd.safety.limits import TARGET_MG_DL
from bolusd.safety.reasons import Reason
from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S, Reading

STEPS = 8
STEP_MIN = 15
MINUTES = tuple(range(STEP_MIN, STEPS * STEP_MIN + 1, STEP_MIN))
LAGS_S = np.arange(1 - STEPS, 1) * STEP_MIN * MINUTE_S  # P(t−7) … P(t)

# The paper's Table 1. Its M is in the optimiser, and its u_max is the person's maximum bolus.
GAMMA = -2.0
Q_ABOVE = np.array([0.01] * 6 + [0.02] * 2)
ALPHA, BETA, C1, C2 = 1.0, 10.0, 5.0, 1.0
REFERENCE_MG_DL = np.array([100.0, 120, 140, 160, 160, 150, 140, 140])
SAMPLES = 1000

# Not in the paper, which has no correction factor and no bound but u_max.
RISE_MG_DL_PER_G = 3.6  # the ratio of the clinical 1800 and 500 rules
MOST_HABITS = 1.6
HELD_NEAR_HABIT = Reason(
    "held_near_habit", "Held near the habitual dose, beyond which the model has no data. Watch glucose."
)


@dataclass(frozen=True, slots=True)
class Preset:
    """The penalty on insulin: R u², or R (u / mean training dose)²."""

    r: float
    is_relative: bool


PUBLISHED = Preset(4.0, is_relative=False)
RELATIVE = Preset(25.0, is_relative=True)
PRESETS = {"published": PUBLISHED, "relative": RELATIVE}

Chain = tuple[GaussianProcess, ...]  # one process a step


@dataclass(frozen=True, slots=True)
class Stepwise:
    chains: tuple[Chain, ...]  # one a slot
    use_carbs: bool
    habit: Habit
    preset: Preset = PUBLISHED
    validation: Validation | None = None
    guarded: bool = False  # else it is the paper's method alone, whatever its validation

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        if self.use_carbs and situation.meal.carbs_g is None:
            raise CannotAdvise(CARBS_NEEDED)
        carbs_g = situation.meal.carbs_g if self.use_carbs else None
        slot = slot_at(situation.meal.time_s, situation.utc_offset_s)
        if not self.use_carbs and self.habit.is_small_for_slot(situation.meal.carbs_g, slot):
            raise CannotAdvise(NOT_A_USUAL_MEAL)
        habitual_u = self.habit.dose_u(carbs_g, slot)
        large_g = max(map(self.habit.usual_g, SLOTS)) if self.habit.g_per_u else None
        by_habit = Request(habitual_u, habitual_u, self._correction_mg_dl_per_u(slot), usual_large_g=large_g)
        failed = (MODEL_FAILED,) if self.guarded and self.validation and self.validation.failed else ()
        lags = recent_glucose(situation.snapshot.readings, situation.snapshot.now_s)
        if lags is None:
            return Advice(by_habit, notes=failed)

        forecasts = _Forecasts(self.chains[slot], lags, carbs_g, doses_u, self._widening)
        # The processes have only ever seen meals from their start.
        if failed or (self.guarded and is_under_way(situation)):
            return Advice(by_habit, forecasts.at, failed)
        wanted_u = minimise(self._cost(forecasts, slot, situation.seed), doses_u)
        most_u = MOST_HABITS * habitual_u + max(lags[-1] - TARGET_MG_DL, 0) / self._correction_mg_dl_per_u(
            slot
        )
        trusted = replace(by_habit, wanted_u=wanted_u, correction_mg_dl_per_u=None, less_iob=True)
        if self.guarded and wanted_u > most_u:
            return Advice(replace(trusted, wanted_u=float(most_u)), forecasts.at, (HELD_NEAR_HABIT,))
        return Advice(trusted, forecasts.at)

    def _cost(self, forecasts: "_Forecasts", slot: int, seed: int) -> Callable[[float], float]:
        """L(u) = L_ARS + R u²"""
        draws = normal_draws(seed, STEPS, SAMPLES)
        training_doses_u = self.chains[slot][0].inputs[:, STEPS]
        unit_u = float(training_doses_u.mean()) if self.preset.is_relative else 1.0

        def cost(dose_u: float) -> float:
            return asymmetric_cost(*forecasts.moments(dose_u), draws) + self.preset.r * (dose_u / unit_u) ** 2

        return cost

    def _correction_mg_dl_per_u(self, slot: int) -> float:
        """By rule of thumb: the processes' own effect of insulin often has the wrong sign."""
        return RISE_MG_DL_PER_G * self.habit.usual_g(slot) / self.habit.slot_u[slot]

    @property
    def _widening(self) -> float:
        return self.validation.widening if self.validation else 1.0


def load(parameters: dict[str, Any], validation: Validation) -> Stepwise:
    use_carbs = bool(parameters["use_carbs"])
    width = STEPS + 1 + use_carbs
    stored = parameters["chains"]
    chains = tuple(
        tuple(GaussianProcess.from_json(stored[slot][step], width) for step in range(STEPS)) for slot in SLOTS
    )
    habit = Habit.from_json(parameters["habit"])
    return Stepwise(chains, use_carbs, habit, PRESETS[parameters["preset"]], validation, guarded=True)


def recent_glucose(readings: Sequence[Reading], now_s: float) -> Array | None:
    """P(t−7) … P(t), with the nearest reading held at either end. None if the newest is long past."""
    # LOW and HIGH are at least on the right side; an error code says nothing.
    known = sorted(
        (r.time_s, r.mg_dl) for r in readings if r.mg_dl >= LOW_MARKER_MG_DL and not is_future(r, now_s)
    )
    if not known or now_s - known[-1][0] > MAX_GAP_S:
        return None
    time_s, mg_dl = zip(*known, strict=True)
    return np.asarray(np.interp(now_s + LAGS_S, time_s, mg_dl))


def predict(chain: Chain, lags: Array, doses_u: Array, carbs_g: float | None) -> tuple[Array, Array]:
    """The mean and SD of P(t+1) … P(t+8), one row a dose, feeding each step's mean to the next."""
    meal = doses_u[:, None] if carbs_g is None else np.column_stack([doses_u, np.full(len(doses_u), carbs_g)])
    glucose = np.empty((len(doses_u), 2 * STEPS))
    glucose[:, :STEPS] = lags
    variances = np.empty((len(doses_u), STEPS))
    for step, process in enumerate(chain):
        change, variances[:, step] = process.predict(np.hstack([glucose[:, step : step + STEPS], meal]))
        glucose[:, step + STEPS] = glucose[:, step + STEPS - 1] + change
    # The targets are differences, so the steps' variances add up.
    return glucose[:, STEPS:], np.sqrt(variances.cumsum(axis=1))


def asymmetric_cost(mean_mg_dl: Array, sd_mg_dl: Array, draws: Array) -> float:
    """L_ARS, from standard normal draws with one row a step.

    Above the reference the weight is Q⁺. Below it, Q⁻ = Q⁺ (c₁ / (1 + exp(α (β − |G − G_r|))) + c₂).
    """
    excess = (mean_mg_dl - REFERENCE_MG_DL)[:, None] + sd_mg_dl[:, None] * draws
    squares = excess * excess
    below = np.flatnonzero(excess < 0)
    squares.ravel()[below] *= C1 / (1 + np.exp(ALPHA * (BETA + excess.ravel()[below]))) + C2
    return risk_sensitive(Q_ABOVE @ squares, GAMMA)


class _Forecasts:
    """One meal's forecasts. Predicting every pump step at once costs little more than predicting one."""

    def __init__(
        self, chain: Chain, lags: Array, carbs_g: float | None, doses_u: Sequence[float], widening: float
    ) -> None:
        self._predict = partial(predict, chain, lags, carbs_g=carbs_g)
        self._doses_u = doses_u
        self._means, self._sds = self._predict(np.array(doses_u))
        self._widening = widening

    def moments(self, dose_u: float) -> tuple[Array, Array]:
        index = bisect_left(self._doses_u, dose_u)
        if dose_u in self._doses_u[index : index + 1]:
            return self._means[index], self._sds[index]
        means, sds = self._predict(np.array([dose_u]))
        return means[0], sds[0]

    def at(self, dose_u: float) -> Forecast:
        mean, sd = self.moments(dose_u)
        return Forecast(MINUTES, tuple(mean.tolist()), tuple((self._widening * sd).tolist()))
