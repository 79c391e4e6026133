"""Fit the curves and the noises. Days count as independent, so the cost is linear in their number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bolusd.daemon.dosing.habit import SLOTS
from bolusd.daemon.dosing.response.model import Diet
from bolusd.daemon.dosing.response.process import (
    KNOTS,
    Inputs,
    Process,
    Trace,
    curve_at,
    rhythm_terms,
)
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.learning.response import prior
from bolusd.daemon.learning.response.prior import CURVE_WEIGHTS, process_of
from bolusd.daemon.learning.response.unlogged import Suspects, Unlogged

CURVE_ROUNDS, BACKGROUND_ROUNDS = 4, 2
HELD = 1e8  # a precision that no readings can move
MAX_LOG_STEP = 0.7
INSULIN_FLOOR = 0.25


@dataclass(frozen=True, slots=True)
class Day:
    trace: Trace
    inputs: Inputs
    design: Array  # the mean of the readings is this times the knots and the rhythm

    @classmethod
    def of(cls, trace: Trace, inputs: Inputs) -> Self:
        def columns(rows: Array) -> Array:
            lags_s = trace.times_s[:, None] - rows[:, 0]
            return np.column_stack([curve_at(knot, lags_s) @ rows[:, 1] for knot in np.eye(KNOTS)])

        rises = [columns(inputs.meals[inputs.meals[:, 2] == slot]) for slot in SLOTS]
        rhythm = rhythm_terms(trace.times_s + inputs.utc_offset_s)
        return cls(trace, inputs, np.hstack([*rises, -columns(inputs.doses), rhythm]))


@dataclass(frozen=True, slots=True)
class Fit:
    """The weights' posterior as a quadratic around `weights`, with each day's share of it."""

    weights: Array
    variances: Array
    floor: Array
    precision: Array
    gradient: Array
    shares: Sequence[tuple[Array, Array]]
    unlogged: Sequence[Unlogged]

    def best_weights(self, without_day: int | None = None) -> Array:
        precision, gradient = (0.0, 0.0) if without_day is None else self.shares[without_day]
        step = np.linalg.solve(self.precision - precision, self.gradient - gradient)
        step /= max(np.abs(step[:CURVE_WEIGHTS]).max() / MAX_LOG_STEP, 1) if without_day is None else 1
        weights: Array = np.maximum(self.weights + step, self.floor)
        return weights

    def process(self, without_day: int | None = None) -> Process:
        return process_of(self.best_weights(without_day), self.variances)


@dataclass(frozen=True, slots=True)
class Fits:
    """The curves are fitted with room for what the diary lacks. But more will go unlogged in future, so the
    rhythm and the noises are then fitted again without that room, and a forecast expects its usual share.
    """

    curves: Fit
    background: Fit

    def process(self, without_day: int | None = None) -> Process:
        curves, background = self.curves.process(without_day), self.background.process(without_day)
        return replace(curves, rhythm=background.rhythm, variances=background.variances)


def fit_days(days: Sequence[Day], diet: Diet) -> Fits:
    mean, precision = prior.prior_weights(diet)
    # People dose more when glucose is rising, which makes insulin look weaker than it is.
    floor = np.full(len(mean), -np.inf)
    insulin = slice(CURVE_WEIGHTS - KNOTS, CURVE_WEIGHTS)
    floor[insulin] = mean[insulin] + np.log(INSULIN_FLOOR)
    suspects = [Suspects.of(day.trace.times_s, day.inputs, diet) for day in days]
    nothing = [None] * len(days)

    # Under the prior's narrow noises, every misfit would pass for an unlogged meal.
    fit = _round(days, nothing, _Belief(mean, precision, floor), mean, prior.NOISE_SDS**2)
    for _ in range(CURVE_ROUNDS):
        fit = _round(days, suspects, _Belief(mean, precision, floor), fit.best_weights(), fit.variances)
    curves, weights = fit, fit.best_weights()

    is_curve = np.arange(len(mean)) < CURVE_WEIGHTS
    held = _Belief(
        np.where(is_curve, weights, mean), np.diag(np.where(is_curve, HELD, precision.diagonal())), floor
    )
    for _ in range(BACKGROUND_ROUNDS):
        fit = _round(days, nothing, held, fit.best_weights(), fit.variances)
    return Fits(curves, fit)


class _Belief(NamedTuple):
    """Of the weights, before the readings are seen."""

    mean: Array
    precision: Array
    floor: Array


def _round(
    days: Sequence[Day],
    suspects: Sequence[Suspects | None],
    belief: _Belief,
    weights: Array,
    variances: Array,
) -> Fit:
    """A Gauss-Newton step on the weights, and a step up the noises' marginal likelihood."""
    terms = [_Terms.of(day, weights, variances, own) for day, own in zip(days, suspects, strict=True)]
    shares = [(day.precision, day.gradient) for day in terms]
    precision = belief.precision + sum(share[0] for share in shares)
    gradient = belief.precision @ (belief.mean - weights) + sum(share[1] for share in shares)
    fit = Fit(
        weights, variances, belief.floor, precision, gradient, shares, [u for t in terms for u in t.unlogged]
    )
    return replace(fit, variances=_better_variances(fit, terms))


@dataclass(frozen=True, slots=True)
class _Terms:
    """One day, linearised around the present weights. Its covariances are too large to keep for every day."""

    precision: Array
    gradient: Array
    traces: Array  # of each noise's kernel times the inverse covariance
    moments: Array  # of the whitened slopes and, last, the whitened residuals, under each noise's kernel
    unlogged: list[Unlogged]

    @classmethod
    def of(cls, day: Day, weights: Array, variances: Array, suspects: Suspects | None) -> Self:
        times_s, knots = day.trace.times_s, np.exp(weights[:CURVE_WEIGHTS])
        residuals = day.trace.mg_dl - day.design @ np.concatenate([knots, weights[CURVE_WEIGHTS:]])
        slopes = day.design.copy()
        slopes[:, :CURVE_WEIGHTS] *= knots
        process = process_of(weights, variances)
        kernels = process.kernels(times_s, day.inputs)
        inverse: Array = np.asarray(np.linalg.inv(np.tensordot(variances, kernels, 1)), dtype=float)
        inverse, unlogged = (
            suspects.allow_for(process, times_s, residuals, inverse) if suspects else (inverse, [])
        )
        whitened = inverse @ np.column_stack([slopes, residuals])
        products, moments = slopes.T @ whitened, whitened.T @ kernels @ whitened
        return cls(products[:, :-1], products[:, -1], np.tensordot(kernels, inverse, 2), moments, unlogged)


def _better_variances(result: Fit, terms: Sequence[_Terms]) -> Array:
    """MacKay's fixed point: each noise's sum of squares over its degrees of freedom, with the prior's added."""
    covariance = np.linalg.inv(result.precision)
    after_step = np.append(-covariance @ result.gradient, 1)
    moments, traces = np.sum([day.moments for day in terms], 0), np.sum([day.traces for day in terms], 0)
    squares = moments @ after_step @ after_step * result.variances**2
    freedom = (traces - np.tensordot(moments[:, :-1, :-1], covariance, 2)) * result.variances
    believed = prior.NOISE_OBSERVATIONS
    variances: Array = (squares + believed * prior.NOISE_SDS**2) / (freedom + believed)
    return variances
