"""One meal's decision: the pure function behind `recommend`, `advise`, the studies and the daemon."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from bolusd.daemon.dosing.method import Advice, CannotAdvise, Forecast, Method, Situation
from bolusd.daemon.units import as_read
from bolusd.safety.gate import Request, Verdict, review
from bolusd.safety.limits import FORECAST_LOW_FROM_MIN, Limits
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import MU_PER_U, StepBand

NUMERICAL_FAILURE = Reason(
    "numerical_failure",
    "The model's arithmetic failed, so there is no dose. Check the history, and train again.",
)


@dataclass(frozen=True, slots=True)
class Decision:
    request: Request  # as the gate saw it, and sees it again on confirming
    verdict: Verdict
    forecast: Forecast | None
    reasons: tuple[Reason, ...]  # the gate's, then the method's

    @property
    def dose_u(self) -> float:
        return self.verdict.dose_mu / MU_PER_U

    @property
    def status(self) -> str:
        return "proposed" if self.verdict.dose_mu else "refused"


def decide(
    situation: Situation, method: Method, limits: Limits, forecast_dose_u: float | None = None
) -> Decision:
    """The dose that the gate allows, and the forecast at that dose or at `forecast_dose_u`."""
    doses_u = pump_doses_u(situation.snapshot.steps, limits.max_bolus_u)
    try:
        return _through_gate(method.advise(situation, doses_u), situation, doses_u, limits, forecast_dose_u)
    except CannotAdvise as refusal:
        return _refused(refusal.reason, situation, limits)
    except (ArithmeticError, ValueError):  # NumPy's LinAlgError is a ValueError
        return _refused(NUMERICAL_FAILURE, situation, limits)


def decision_json(decision: Decision, id: str, status: str) -> dict[str, Any]:
    """The decision as `meal` and `recommend` print it."""
    forecast = decision.forecast
    return {
        "id": id,
        "status": status,
        "dose_u": decision.dose_u,
        "iob_u": round(decision.verdict.iob_u, 3),
        "reasons": [{"code": reason.code, "message": reason.message} for reason in decision.reasons],
        "forecast": forecast
        and {
            "minutes": list(forecast.minutes),
            "mean_mg_dl": [round(as_read(mean), 1) for mean in forecast.mean_mg_dl],
            "sd_mg_dl": [round(sd, 1) for sd in forecast.sd_mg_dl],
        },
    }


@lru_cache(maxsize=8)
def pump_doses_u(steps: tuple[StepBand, ...], max_bolus_u: float) -> tuple[float, ...]:
    """Every dose that the pump can give, from 0 to the maximum bolus."""
    top_mu = math.floor(round(max_bolus_u * MU_PER_U, 6))
    doses_mu = [0]
    above_mu = 0
    for band in steps:
        first_mu = (above_mu // band.step_mu + 1) * band.step_mu
        doses_mu += range(first_mu, min(band.up_to_mu, top_mu) + 1, band.step_mu)
        above_mu = band.up_to_mu
    return tuple(dose_mu / MU_PER_U for dose_mu in doses_mu)


def _through_gate(
    advice: Advice,
    situation: Situation,
    doses_u: Sequence[float],
    limits: Limits,
    forecast_dose_u: float | None,
) -> Decision:
    request = advice.request
    if advice.less_iob:
        request = replace(request, wanted_u=request.wanted_u - situation.snapshot.iob_u(limits))
    verdict = review(request, situation.meal.carbs_g, situation.snapshot, limits)

    forecast = None
    if advice.forecast_at:
        forecast_at = _checked(advice.forecast_at)
        limit_u = _forecast_limit_u(forecast_at, verdict.dose_mu / MU_PER_U, doses_u, limits.low_mg_dl)
        if limit_u is not None:
            request = replace(request, forecast_limit_u=limit_u)
            verdict = review(request, situation.meal.carbs_g, situation.snapshot, limits)
        forecast = forecast_at(verdict.dose_mu / MU_PER_U if forecast_dose_u is None else forecast_dose_u)
    reasons = (*_before_gate(advice, verdict, doses_u[-1], limits), *verdict.reasons, *advice.notes)
    return Decision(request, verdict, forecast, tuple(dict.fromkeys(reasons)))


def _before_gate(advice: Advice, verdict: Verdict, top_u: float, limits: Limits) -> Iterator[Reason]:
    """The reductions that the gate did not see. They are beside the point where it forbade any dose."""
    if verdict.dose_mu or Rule.ZERO_DOSE.reason() in verdict.reasons:
        if advice.request.wanted_u >= top_u:  # an optimiser stops at the maximum
            yield Rule.MAX_BOLUS.reason(limits.max_bolus_u)
        if advice.less_iob and verdict.iob_u > 0:
            yield Rule.IOB_SUBTRACTED.reason(verdict.iob_u)


def _forecast_limit_u(
    forecast_at: Callable[[float], Forecast], dose_u: float, doses_u: Sequence[float], low_mg_dl: float
) -> float | None:
    """None if `dose_u` keeps the forecast off a low; else the pump step just under one that does not.

    Bisection ends on a dose that it has tried and found safe, or on 0, even where more insulin does not
    always lower the forecast. A dose never rises on confirming, so larger doses need no limit.
    """

    def dips(tried_u: float) -> bool:
        forecast = forecast_at(tried_u)
        points = zip(forecast.minutes, forecast.mean_mg_dl, strict=True)
        return any(minute >= FORECAST_LOW_FROM_MIN and mean < low_mg_dl for minute, mean in points)

    if dose_u == 0 or not dips(dose_u):
        return None
    return doses_u[bisect_left(doses_u, True, 1, bisect_left(doses_u, dose_u), key=dips) - 1]


def _checked(forecast_at: Callable[[float], Forecast]) -> Callable[[float], Forecast]:
    """A NaN is never under the low limit, so it must not reach the comparison."""

    def checked(dose_u: float) -> Forecast:
        forecast = forecast_at(dose_u)
        if not all(map(math.isfinite, (*forecast.mean_mg_dl, *forecast.sd_mg_dl))):
            raise CannotAdvise(NUMERICAL_FAILURE)
        return forecast

    return checked


def _refused(reason: Reason, situation: Situation, limits: Limits) -> Decision:
    """Ask the gate for nothing, so that a low or a pump fault is still named."""
    request = Request(0.0, 0.0, None)
    verdict = review(request, situation.meal.carbs_g, situation.snapshot, limits)
    reasons = (*(other for other in verdict.reasons if other != Rule.ZERO_DOSE.reason()), reason)
    return Decision(request, replace(verdict, reasons=reasons), None, reasons)
