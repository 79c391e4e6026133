"""Trains the paper's eight one-step processes, and validates them on meals held out in time."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bolusd.daemon.dosing.habit import SLOTS
from bolusd.daemon.dosing.situation import between
from bolusd.daemon.dosing.stepwise import LAGS_S, STEPS, Chain, Stepwise, predict, recent_glucose
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import Validation
from bolusd.daemon.learning.cleaning import MIN_SLOT_MEALS, TWO_HOURS_S, TrainingData
from bolusd.daemon.learning.gp import fit_process
from bolusd.daemon.learning.scoring import score
from bolusd.safety.records import HOUR_S

MAX_MEALS = 90  # the newest; the cost of an exact process grows with the cube
FOLDS = 4
MIN_KNOWN_STEPS = 3
# The changes of input that the priors take as alike. As in the paper, dose and carbohydrate stand out: on equal
# terms the eight glucose inputs explain a week's meals by chance, and leave insulin no effect.
GLUCOSE_RANGES = 4.0
MEAL_SHARE = 0.3


@dataclass(frozen=True, slots=True)
class _Sample:
    slot: int
    lags: Array  # P(t−7) … P(t), as a decision would have seen them
    after: Array  # P(t+1) … P(t+8), bridged by a straight line where not known
    known: NDArray[np.bool_]  # for P(t) … P(t+8)
    dose_u: float
    carbs_g: float | None

    def forecast(self, chains: Sequence[Chain], more_u: float = 0, more_g: float = 0) -> tuple[Array, Array]:
        carbs_g = None if self.carbs_g is None else self.carbs_g + more_g
        means, sds = predict(chains[self.slot], self.lags, np.array([self.dose_u + more_u]), carbs_g)
        return means[0], sds[0]


def fit(data: TrainingData, use_carbs: bool, preset: str = "published") -> tuple[dict[str, Any], Validation]:
    samples = _samples(data, use_carbs)
    chains = _fit_chains(samples)
    parameters = {
        "use_carbs": use_carbs,
        "preset": preset,
        "habit": asdict(data.habit),
        "chains": [[process.to_json() for process in chain] for chain in chains],
    }
    return parameters, _validate(samples, chains, use_carbs)


def fit_unvalidated(data: TrainingData, use_carbs: bool) -> Stepwise:
    """The method just as published, for studies."""
    return Stepwise(_fit_chains(_samples(data, use_carbs)), use_carbs, data.habit)


def _samples(data: TrainingData, use_carbs: bool) -> list[_Sample]:
    samples = []
    for meal in data.traced_meals()[-MAX_MEALS:]:
        seen = between(data.history.readings, meal.start_s + LAGS_S[0] - HOUR_S, meal.start_s)
        lags = recent_glucose(seen, meal.start_s)
        if lags is not None:
            after = np.interp(meal.start_s + TWO_HOURS_S[1:], data.time_s, data.mg_dl)
            known = ~np.isnan(data.glucose_at(meal.start_s + TWO_HOURS_S))
            carbs_g = meal.carbs_g if use_carbs else None
            samples.append(_Sample(meal.slot, lags, after, known, meal.dose_u, carbs_g))
    return samples


def _fit_chains(samples: Sequence[_Sample]) -> tuple[Chain, ...]:
    """One chain for breakfast and one for lunch and dinner. A slot with few meals borrows the other's."""
    by_slot = ([sample for sample in samples if sample.slot == slot] for slot in SLOTS)
    return tuple(_fit_chain(own if len(own) >= MIN_SLOT_MEALS else samples) for own in by_slot)


def _fit_chain(samples: Sequence[_Sample]) -> Chain:
    glucose = np.array([[*sample.lags, *sample.after] for sample in samples])
    meals = np.array([[s.dose_u] if s.carbs_g is None else [s.dose_u, s.carbs_g] for s in samples])
    known = np.array([sample.known for sample in samples])
    chain = []
    for step in range(STEPS):
        rows = known[:, step] & known[:, step + 1]
        rows |= rows.sum() < MIN_KNOWN_STEPS  # a bridged step is still better than none
        window = glucose[rows, step : step + STEPS]
        # Each step's glucose is scaled by its own range, which is the paper's min-max normalisation.
        range_mg_dl = max(float(np.ptp(window)), 1.0)
        scales = np.array([*[GLUCOSE_RANGES * range_mg_dl] * STEPS, *MEAL_SHARE * meals.mean(axis=0)])
        changes = glucose[rows, step + STEPS] - window[:, -1]
        chain.append(fit_process(np.hstack([window, meals[rows]]), changes, scales))
    return tuple(chain)


def _validate(samples: Sequence[_Sample], chains: Sequence[Chain], use_carbs: bool) -> Validation:
    """Hide each quarter of the period in turn, fit everything afresh on the rest, and forecast its meals."""
    forecasts = []
    for fold in np.array_split(np.arange(len(samples)), FOLDS):
        blind = _fit_chains([*samples[: fold[0]], *samples[fold[-1] + 1 :]])
        forecasts += [samples[index].forecast(blind) for index in fold]
    means, sds = np.array(forecasts).transpose(1, 0, 2)
    after = np.array([np.where(sample.known[1:], sample.after, np.nan) for sample in samples])
    last = np.array([sample.lags[-1:] for sample in samples])
    ten_grams_mg_dl = _effect_mg_dl(samples, chains, 0, 10) if use_carbs else None
    return score(
        after - means, sds, after - last, len(samples), _effect_mg_dl(samples, chains, 1, 0), ten_grams_mg_dl
    )


def _effect_mg_dl(samples: Sequence[_Sample], chains: Sequence[Chain], more_u: float, more_g: float) -> float:
    """The change in the forecast, averaged over the meals, at the step where it is largest."""
    change = np.mean([s.forecast(chains, more_u, more_g)[0] - s.forecast(chains)[0] for s in samples], axis=0)
    return float(change[np.abs(change).argmax()])
