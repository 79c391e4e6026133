"""How the advice for a meal relates to the lows and highs that followed the dose really taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from bolusd.daemon.dosing.response.process import Trace
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import AdvisedMeal
from bolusd.daemon.learning.response.lows import FROM_S, UNTIL_S, is_followed_by_low

HIGH_MG_DL = 180.0
HIGH_FOR_SHARE = 0.25  # of the hours that followed
FEWEST_READINGS = 12
ADVICE = ("less", "about the same", "more")
ALIKE = 0.1


@dataclass(frozen=True, slots=True)
class Outcome:
    advice: str
    was_low: bool
    was_high: bool


def outcomes(history: History, meals: Sequence[AdvisedMeal]) -> list[Outcome]:
    """For each meal with a current reading, and with readings for most of the 1 to 5 hours after it."""
    trace, found = Trace.of(history.readings), []
    for advised in meals:
        meal = advised.meal
        after = trace.between(meal.start_s + FROM_S, meal.start_s + UNTIL_S)
        if advised.glucose_mg_dl is not None and len(after.thinned().times_s) >= FEWEST_READINGS:
            ratio = advised.decision.dose_u / meal.dose_u
            advice = ADVICE[(ratio >= 1 - ALIKE) + (ratio > 1 + ALIKE)]
            was_high = bool((after.mg_dl > HIGH_MG_DL).mean() >= HIGH_FOR_SHARE)
            found.append(Outcome(advice, is_followed_by_low(meal, trace), was_high))
    return found


def by_advice(found: Sequence[Outcome]) -> dict[str, dict[str, float]]:
    groups = {advice: [one for one in found if one.advice == advice] for advice in ADVICE}
    return {
        advice: {
            "meals": len(group),
            "low_share": fmean(one.was_low for one in group),
            "high_share": fmean(one.was_high for one in group),
        }
        for advice, group in groups.items()
        if group
    }
