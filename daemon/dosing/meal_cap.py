"""The plain numbers by which the gate holds a meal's insulin, whatever the method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

from bolusd.daemon.dosing.method import MealSoFar, Situation
from bolusd.safety.facts import MealAccount, Request, Rig, Snapshot
from bolusd.safety.glucose import read_trace
from bolusd.safety.limits import Limits
from bolusd.safety.records import HOUR_S, PumpState

# Older food has been absorbed, and no longer moves a dose.
UNSURE_FOR_S = 12 * HOUR_S
# Every combination is tried, so any older food than this is lumped together.
UNSURE_APART = 2
FEWEST_MEALS = 2
ON_TIME_S = 30.0
AMPLE_MU = 1_000_000


def on_time_dose_u(
    situation: Situation, limits: Limits, dose_u: Callable[[Situation], float]
) -> float | None:
    """The dose worked out at the meal's own time, or 0 where glucose then was missing, low or doubtful.

    None where it is not needed: the meal is on time and has had nothing, or its proposal still stands.
    """
    so_far, now_s = situation.so_far, situation.snapshot.now_s
    times_s = (situation.meal.time_s, *so_far.other_times_s)
    if so_far.is_as_proposed or (so_far == MealSoFar() and now_s - times_s[0] < ON_TIME_S):
        return None
    doses_u = []
    for time_s in times_s:  # dating a meal later never raises its cap
        then = _as_it_was(situation, time_s)
        trace = read_trace(then.snapshot.readings, time_s, limits, then.snapshot.meters)
        doses_u.append(0.0 if trace.refusals or trace.doubts else dose_u(then))
    return min(doses_u)


def meal_account(situation: Situation, on_time_u: float | None, habitual_u: float) -> MealAccount:
    so_far = situation.so_far
    worked_out_u = None if on_time_u is None else max(on_time_u, habitual_u)
    caps_u = [cap_u for cap_u in (worked_out_u, so_far.proposed_u) if cap_u is not None]
    cap_u = max(min(caps_u) - so_far.declined_u, 0.0) if caps_u else None
    return MealAccount(min((situation.meal.time_s, *so_far.other_times_s)), so_far.had, cap_u)


def with_its_correction(request: Request, declined_u: float) -> Request:
    """A meal under way earns no new correction, but one that it has had must not come off its food's dose."""
    meal = request.meal
    if meal is None or meal.cap_u is None or request.correction_mg_dl_per_u is None:
        return request
    if request.wanted_u < request.habitual_u:  # the method has its reason for less
        return request
    corrected_u = min(meal.cap_u + declined_u, request.habitual_u + sum(dose.units for dose in meal.had))
    return replace(request, wanted_u=max(request.wanted_u, corrected_u))


def largest_dosed_g(situation: Situation) -> float | None:
    """Stands in for the usual large meal where no model knows it."""
    unsure = [food.meal for food in situation.unsure]
    grams = [meal.carbs_g for meal in situation.earlier_meals if meal.carbs_g and meal not in unsure]
    return max(grams) if len(grams) >= FEWEST_MEALS else None


def without_unsure_food(situation: Situation) -> Iterator[Situation]:
    """The situation without each choice of its unsure food, and without the insulin that came with it."""
    snapshot = situation.snapshot
    recent = [food for food in situation.unsure if snapshot.now_s - food.meal.time_s < UNSURE_FOR_S]
    lumps = [lump for lump in (recent[:-UNSURE_APART], *([food] for food in recent[-UNSURE_APART:])) if lump]
    for count in range(1, len(lumps) + 1):
        for chosen in combinations(lumps, count):
            meals = [food.meal for lump in chosen for food in lump]
            boluses = [bolus for lump in chosen for food in lump for bolus in food.boluses]
            kept = tuple(b for b in snapshot.boluses if b not in boluses or b in situation.so_far.had)
            yield replace(
                situation,
                snapshot=replace(snapshot, boluses=kept),
                earlier_meals=tuple(meal for meal in situation.earlier_meals if meal not in meals),
            )


def _as_it_was(situation: Situation, time_s: float) -> Situation:
    """At the start of the meal, without the meal's own insulin, and with a pump that holds nothing back."""
    now, had = situation.snapshot, situation.so_far.had
    snapshot = Snapshot(
        time_s,
        tuple(reading for reading in now.readings if reading.time_s <= time_s),
        tuple(bolus for bolus in now.boluses if bolus.time_s <= time_s and bolus not in had),
        tuple(dose for dose in now.extra_basal if dose.time_s <= time_s),
        rig=Rig(PumpState(time_s, "", AMPLE_MU, AMPLE_MU, now.steps, 0.0)),
        meters=tuple(meter for meter in now.meters if meter.time_s <= time_s),
    )
    return replace(
        situation,
        snapshot=snapshot,
        meal=replace(situation.meal, time_s=time_s),
        earlier_meals=tuple(meal for meal in situation.earlier_meals if meal.time_s <= time_s),
        basal=tuple(rate for rate in situation.basal if rate.time_s <= time_s),
        so_far=MealSoFar(),
        unsure=tuple(food for food in situation.unsure if food.meal.time_s <= time_s),
    )
