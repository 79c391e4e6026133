"""The Gaussian process behind `response`: glucose if nothing more is eaten or given. See docs/method.md."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from bolusd.daemon.dosing.habit import BREAKFAST
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import HIGH_MARKER_MG_DL, HOUR_S, LOW_MARKER_MG_DL, MINUTE_S, Dose, Reading

DAY_S = 24 * HOUR_S
STEP_S = 15 * MINUTE_S
LOOK_BACK_S = 7 * HOUR_S

# A curve is linear between these lags, and 0 at the first and the last.
LAGS_MIN = np.array([0.0, 15, 30, 45, 60, 90, 120, 150, 180, 240, 300, 360, 450, 540, 720, 900, 1080])
KNOTS = len(LAGS_MIN) - 2
MEMORY_S = float(LAGS_MIN[-1]) * MINUTE_S
HARMONICS = 3
RHYTHM_TERMS = 1 + 2 * HARMONICS
RADIANS_PER_S = np.arange(1, HARMONICS + 1) * 2 * np.pi / DAY_S

# The noises, in order: white, the sensor's, three drifts, and four that scale with the inputs.
NOISES = 9
SENSOR_NOISES, DRIFTS, BY_INPUT = slice(0, 2), slice(2, 5), slice(5, 9)
SENSOR_MIN = 42.0
DRIFTS_MIN = (40.0, 150.0, 600.0)
ABSORPTION_MIN = 90.0


class Portion(NamedTuple):
    time_s: float
    grams: float
    slot: int


@dataclass(frozen=True, slots=True)
class Inputs:
    """What moves glucose. A row of `meals` is a Portion, and a row of `doses` is (time_s, units)."""

    meals: Array
    doses: Array
    utc_offset_s: int

    @classmethod
    def of(cls, meals: Iterable[Portion], doses: Iterable[Dose], utc_offset_s: int) -> Self:
        slices: list[tuple[float, float]] = []
        for dose in doses:
            count = int(min(dose.duration_s, DAY_S) // STEP_S) + 1
            each_s = dose.duration_s / count
            slices += [(dose.time_s + (index + 0.5) * each_s, dose.units / count) for index in range(count)]
        return cls(np.array(list(meals)).reshape(-1, 3), np.array(slices).reshape(-1, 2), utc_offset_s)

    def between(self, start_s: float, end_s: float, utc_offset_s: int) -> "Inputs":
        def within(rows: Array) -> Array:
            return rows[(rows[:, 0] >= start_s) & (rows[:, 0] <= end_s)]

        return Inputs(within(self.meals), within(self.doses), utc_offset_s)


@dataclass(frozen=True, slots=True)
class Trace:
    """Readings in time order."""

    times_s: Array
    mg_dl: Array

    @classmethod
    def of(cls, readings: Iterable[Reading]) -> Self:
        """LOW and HIGH stand at their bounds, which is nearer the truth than a gap. An error code is a gap."""
        known = [reading for reading in readings if reading.mg_dl >= LOW_MARKER_MG_DL]
        times_s = np.array([reading.time_s for reading in known], dtype=float)
        mg_dl = np.array([reading.mg_dl for reading in known], dtype=float)
        # Of two readings at one time the lower is the newer, as in the gate.
        order = np.lexsort((-mg_dl, times_s))
        return cls(times_s[order], np.minimum(mg_dl[order], HIGH_MARKER_MG_DL))

    def between(self, after_s: float, end_s: float) -> "Trace":
        span = slice(*np.searchsorted(self.times_s, [after_s, end_s], side="right"))
        return Trace(self.times_s[span], self.mg_dl[span])

    def thinned(self) -> "Trace":
        """About one reading a step, counted back from the newest."""
        kept, next_s = [], np.inf
        for index, time_s in reversed(list(enumerate(self.times_s.tolist()))):
            if time_s <= next_s:
                kept.append(index)
                next_s = time_s - 0.85 * STEP_S
        indices = np.array(kept[::-1], dtype=int)
        return Trace(self.times_s[indices], self.mg_dl[indices])


@dataclass(frozen=True, slots=True)
class Prediction:
    """Future readings."""

    mean_mg_dl: Array
    sd_mg_dl: Array
    body_covariance: Array  # without the sensor's error, which harms nobody
    recovery_mg_dl: Array  # the part of the mean that counts on an unexplained low passing

    def if_low_lasts(self) -> Self:
        return replace(self, mean_mg_dl=self.mean_mg_dl - self.recovery_mg_dl)


@dataclass(frozen=True, slots=True)
class Process:
    carb_curves: Array  # the rise from one gram, by slot and knot
    insulin_curve: Array  # the fall from one unit, by knot; always positive
    rhythm: Array  # the level, and its harmonics over the day
    variances: Array  # of the noises

    @property
    def mg_dl_per_u(self) -> float:
        return float(self.insulin_curve.max())

    @property
    def drift_sd_mg_dl(self) -> float:
        """How far glucose wanders for no logged reason."""
        return float(np.sqrt(self.variances[DRIFTS].sum()))

    def predict(self, trace: Trace, inputs: Inputs, times_s: Array, *doubtful: Inputs) -> Prediction:
        """Condition on `trace`. Each group of `doubtful` inputs counts only where it lowers the forecast."""
        past = trace.thinned()
        seen = len(past.times_s)
        all_s = np.concatenate([past.times_s, times_s])
        steady, absorbing = _steady_kernels((all_s - all_s[0]).tobytes())
        rises, shifts, falls = self._effects(all_s, inputs)
        miscount, shift, absorption, strength = self.variances[BY_INPUT].tolist()
        body = _weighted(steady[DRIFTS], self.variances[DRIFTS]) + strength * (falls @ falls.T)
        body += (rises @ rises.T) * (miscount + absorption * absorbing) + shift * (shifts @ shifts.T)
        total = body + _weighted(steady[SENSOR_NOISES], self.variances[SENSOR_NOISES])
        inverse = np.linalg.inv(total[:seen, :seen])
        gains = total[seen:, :seen] @ inverse

        prior = rhythm_terms(all_s + inputs.utc_offset_s) @ self.rhythm + rises.sum(1) - falls.sum(1)
        unexplained = past.mg_dl - prior[:seen]
        mean = prior[seen:] + gains @ unexplained
        offset_mg_dl = inverse.sum(0) @ unexplained / inverse.sum() if seen else 0.0
        recovery = max(-offset_mg_dl, 0) * np.maximum(1 - gains.sum(1), 0)
        for group in doubtful:
            if len(group.meals) or len(group.doses):
                effect = self._rises(all_s, group.meals).sum(1) - self._falls(all_s, group.doses).sum(1)
                mean += np.minimum(effect[seen:] - gains @ effect[:seen], 0)
        sd = np.sqrt(total.diagonal()[seen:] - (gains * total[seen:, :seen]).sum(1))
        covariance = body[seen:, seen:] - body[seen:, :seen] @ inverse @ body[:seen, seen:]
        return Prediction(mean, sd, covariance, recovery)

    def kernels(self, times_s: Array, inputs: Inputs) -> Array:
        """Each noise's covariance, at unit variance."""
        steady, absorbing = _steady_kernels((times_s - times_s[:1]).tobytes())
        rises, shifts, falls = self._effects(times_s, inputs)
        miscounts = rises @ rises.T
        by_input = miscounts, shifts @ shifts.T, miscounts * absorbing, falls @ falls.T
        return np.array([*steady, *by_input])

    def _effects(self, times_s: Array, inputs: Inputs) -> tuple[Array, Array, Array]:
        """Each meal's rise, the change of that rise in one step, and each dose's fall."""
        rises, later, earlier = self._rises(times_s + np.array([[0], [STEP_S], [-STEP_S]]), inputs.meals)
        return rises, (later - earlier) / 2, self._falls(times_s, inputs.doses)

    def _rises(self, times_s: Array, meals: Array) -> Array:
        """By time and meal."""
        lags_s = times_s[..., None] - meals[:, 0]
        breakfast, other = (curve_at(curve, lags_s) for curve in self.carb_curves)
        rises: Array = meals[:, 1] * np.where(meals[:, 2] == BREAKFAST, breakfast, other)
        return rises

    def _falls(self, times_s: Array, doses: Array) -> Array:
        """By time and dose."""
        falls: Array = doses[:, 1] * curve_at(self.insulin_curve, times_s[:, None] - doses[:, 0])
        return falls


@lru_cache(maxsize=4)
def _steady_kernels(times_s: bytes) -> tuple[Array, Array]:
    """The kernels that depend on the gaps alone, and how absorption's unevenness fades.

    A sensor keeps its period, so the same gaps come again with each reading.
    """
    times_min = np.frombuffer(times_s) / MINUTE_S
    gaps_min = np.abs(times_min[:, None] - times_min)
    sensor = [np.eye(len(times_min)), np.exp(-gaps_min / SENSOR_MIN)]
    drifts = [_matern(gaps_min / length_min) for length_min in DRIFTS_MIN]
    return np.array([*sensor, *drifts]), np.exp(-0.5 * (gaps_min / ABSORPTION_MIN) ** 2)


def _weighted(kernels: Array, variances: Array) -> Array:
    total: Array = (variances @ kernels.reshape(len(variances), -1)).reshape(kernels.shape[1:])
    return total


def curve_at(knots: Array, lags_s: Array) -> Array:
    curve: Array = np.interp(lags_s / MINUTE_S, LAGS_MIN, np.concatenate([[0.0], knots, [0.0]]))
    return curve


def rhythm_terms(local_s: Array) -> Array:
    angles = (local_s % DAY_S)[:, None] * RADIANS_PER_S
    return np.concatenate([np.ones((len(local_s), 1)), np.sin(angles), np.cos(angles)], axis=1)


def _matern(gaps: Array) -> Array:
    """Of order 3/2."""
    scaled = np.sqrt(3) * gaps
    kernel: Array = (1 + scaled) * np.exp(-scaled)
    return kernel
