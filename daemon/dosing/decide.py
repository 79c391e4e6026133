"""One meal's decision: the pure function behind `recommend`, `advise`, the studies and the daemon."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from bolusd.daemon.dosing.meal_cap import (
    largest_dosed_g,
    meal_account,
    on_time_dose_u,
    with_its_correction,
    without_unsure_food,
)
from bolusd.daemon.dosing.method import Advice, CannotAdvise, Forecast, Forecaster, Method, Situation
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
    on_time_u = on_time_dose_u(situation, limits, lambda then: decide(then, method, limits).dose_u)

    def advise(asked: Situation) -> Advice:
        advice = method.advise(asked, doses_u)
        usual_large_g = advice.request.usual_large_g or largest_dosed_g(situation)
        account = meal_account(situation, on_time_u, advice.request.habitual_u)
        request = replace(advice.request, meal=account, usual_large_g=usual_large_g)
        return replace(advice, request=with_its_correction(request, situation.so_far.declined_u))

    return _decide(advise, situation, limits, forecast_dose_u)


def decide_follow_up(
    situation: Situation, method: Method, limits: Limits, correction_mg_dl_per_u: float
) -> Decision:
    """A correction outside a meal, so `situation.meal` is ignored. The factor is the clinician's."""
    doses_u = pump_doses_u(situation.snapshot.steps, limits.max_bolus_u)

    def advise(asked: Situation) -> Advice:
        advice = method.follow_up(asked, doses_u) if isinstance(method, Forecaster) else None
        advice = advice or Advice(Request(0.0, 0.0, None))
        return replace(advice, request=replace(advice.request, follow_up_mg_dl_per_u=correction_mg_dl_per_u))

    return _decide(advise, situation, limits)


def decision_json(decision: Decision, id: str, status: str) -> dict[str, Any]:
    """The decision as `meal` and `recommend` print it."""
    forecast, habitual_u = decision.forecast, decision.request.habitual_u
    return {
        "id": id,
        "status": status,
        "dose_u": decision.dose_u,
        "iob_u": round(decision.verdict.iob_u, 3),
        "reasons": [{"code": reason.code, "message": reason.message} for reason in decision.reasons],
        "forecast": forecast and forecast_json(forecast),
        "habitual_u": round(habitual_u, 2) if 0 < habitual_u < math.inf else None,
    }


def forecast_json(forecast: Forecast) -> dict[str, Any]:
    return {
        "minutes": list(forecast.minutes),
        "mean_mg_dl": [round(as_read(mean), 1) for mean in forecast.mean_mg_dl],
        "sd_mg_dl": [round(sd, 1) for sd in forecast.sd_mg_dl],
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


def _decide(
    advise: Callable[[Situation], Advice],
    situation: Situation,
    limits: Limits,
    forecast_dose_u: float | None = None,
) -> Decision:
    doses_u = pump_doses_u(situation.snapshot.steps, limits.max_bolus_u)
    try:
        advice = advise(situation)
        decision = _through_gate(advice, situation, doses_u, limits, forecast_dose_u)
        others = without_unsure_food(situation) if decision.dose_u else ()
        least_u = min(
            (_through_gate(advise(other), other, doses_u, limits, None).dose_u for other in others),
            default=decision.dose_u,
        )
        if least_u < decision.dose_u:
            advice = replace(advice, request=replace(advice.request, without_food_u=least_u))
            return _through_gate(advice, situation, doses_u, limits, forecast_dose_u)
        return decision
    except CannotAdvise as refusal:
        return _refused(refusal.reason, situation, limits)
    except (ArithmeticError, ValueError):  # NumPy's LinAlgError is a ValueError
        return _refused(NUMERICAL_FAILURE, situation, limits)


def _through_gate(
    advice: Advice,
    situation: Situation,
    doses_u: Sequence[float],
    limits: Limits,
    forecast_dose_u: float | None,
) -> Decision:
    request = advice.request
    verdict = review(request, situation.meal.carbs_g, situation.snapshot, limits)
    # A clinician's small cap is no reason to skip a follow-up, but a small need is.
    if verdict.dose_mu < advice.least_u * MU_PER_U and Rule.FOLLOW_UP_NEED.reason() in verdict.reasons:
        request = replace(request, wanted_u=0.0)
        verdict = review(request, situation.meal.carbs_g, situation.snapshot, limits)

    forecast = None
    if advice.forecast_at:
        forecast_at = _checked(advice.forecast_at)
        limit_u = _forecast_limit_u(forecast_at, verdict.dose_mu / MU_PER_U, doses_u, limits.low_mg_dl)
        if limit_u is not None:
            request = replace(request, forecast_limit_u=limit_u)
            verdict = review(request, situation.meal.carbs_g, situation.snapshot, limits)
        forecast = forecast_at(verdict.dose_mu / MU_PER_U if forecast_dose_u is None else forecast_dose_u)
    # An optimiser stops at the maximum, where the gate cannot see it. That is beside the point in a refusal.
    is_sized = verdict.dose_mu or Rule.ZERO_DOSE.reason() in verdict.reasons
    at_top = (
        [Rule.MAX_BOLUS.reason(limits.max_bolus_u)] if is_sized and request.wanted_u >= doses_u[-1] else []
    )
    reasons = (*at_top, *verdict.reasons, *advice.notes)
    return Decision(request, verdict, forecast, tuple(dict.fromkeys(reasons)))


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
