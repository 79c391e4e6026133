"""The gate's rules for a meal: what is left for it, and when a person must confirm."""

import math

from bolusd.safety import limits as fixed
from bolusd.safety.facts import Request, Snapshot
from bolusd.safety.glucose import Trace
from bolusd.safety.insulin import insulin_on_board_u
from bolusd.safety.limits import Limits
from bolusd.safety.reasons import Reason, Rule


def is_like(one_g: float | None, other_g: float | None) -> bool:
    """An uncounted meal is like any other."""
    if one_g is None or other_g is None:
        return True
    return abs(one_g - other_g) <= fixed.LIKE_MEAL_FRACTION * max(one_g, other_g)


def meal_refusals(request: Request, carbs_g: float | None, now_s: float, limits: Limits) -> list[Reason]:
    if carbs_g is not None and not 0 <= carbs_g <= limits.max_carbs_g:
        return [Rule.CARBS_OUT_OF_BOUNDS.reason(limits.max_carbs_g)]
    if request.meal and now_s - request.meal.began_s > fixed.OLDEST_MEAL_S:
        return [Rule.MEAL_TOO_OLD.reason()]
    return []


def left_for_meal(
    request: Request, trace: Trace, mg_dl: float, snapshot: Snapshot, limits: Limits
) -> tuple[float, list[Reason]]:
    """The one place where insulin is taken off: the meal's own in full, and any other as on board."""
    had = request.meal.had if request.meal else ()
    had_u = sum(dose.units for dose in had)
    other_iob_u = max(snapshot.iob_u(limits) - insulin_on_board_u(had, snapshot.now_s, limits), 0)
    reasons = [Rule.MEAL_HAD_INSULIN.reason(had_u)] if had else []

    # Each bound is a total for the meal, the insulin on board that comes off it, and why.
    bounds: list[tuple[float, float, list[Reason]]] = []
    factor = request.correction_mg_dl_per_u
    if factor is None and not request.less_iob:
        dose_u = request.wanted_u
        if request.ceiling_u is not None:
            spare_iob_u = max(other_iob_u - request.spoken_for_u, 0)
            bounds.append((request.ceiling_u, spare_iob_u, [Rule.METHOD_CEILING.reason()]))
        if trace.doubts:
            # A false high would cancel the forecast's own allowance for the earlier insulin.
            bounds.append((request.habitual_u, other_iob_u if trace.may_be_false else 0, []))
    else:
        dose_u = math.inf
        total_u = min(request.wanted_u, request.habitual_u) if trace.doubts else request.wanted_u
        below_u = max(fixed.TARGET_MG_DL - mg_dl, 0) / factor if factor else 0
        bounds.append(
            (total_u - below_u, other_iob_u, [Rule.BELOW_TARGET.reason(below_u)] if below_u else [])
        )
    if request.meal and request.meal.cap_u is not None:
        bounds.append((request.meal.cap_u, 0, [Rule.MEAL_CAP.reason(request.meal.cap_u)]))

    for total_u, iob_u, why in bounds:
        if (left_u := total_u - had_u - iob_u) < dose_u:
            dose_u = left_u
            reasons += [Rule.IOB_SUBTRACTED.reason(iob_u), *why] if iob_u else why
    return max(dose_u, 0), reasons


def asks_for_a_person(
    request: Request, carbs_g: float | None, snapshot: Snapshot, limits: Limits
) -> list[Reason]:
    """Why this dose must wait for a person, even in `auto`."""
    meal, now_s = request.meal, snapshot.now_s
    began_s = meal.began_s if meal else now_s
    most_g = limits.max_auto_carbs_g
    if request.usual_large_g is not None:
        most_g = min(most_g, fixed.LARGE_TIMES_USUAL * request.usual_large_g)
    is_a_repeat = any(
        began_s - dosed.time_s < fixed.LIKE_MEAL_S and is_like(carbs_g, dosed.carbs_g)
        for dosed in snapshot.dosed_meals
    )
    findings = (
        (is_a_repeat, Rule.LIKE_MEAL.reason()),
        (now_s - began_s > fixed.UNDER_WAY_S, Rule.LATE_MEAL.reason()),
        (meal and meal.had, Rule.FURTHER_DOSE.reason()),
        (carbs_g and carbs_g > most_g, Rule.LARGE_MEAL.reason(most_g)),
        (snapshot.retracted_iob_u(limits), Rule.RETRACTED_INSULIN.reason()),
    )
    return [reason for found, reason in findings if found]
