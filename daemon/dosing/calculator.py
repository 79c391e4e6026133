"""The standard bolus calculator, which also serves until there is a model."""

from collections.abc import Sequence
from dataclasses import dataclass

from bolusd.daemon.dosing.method import (
    CARBS_NEEDED,
    Advice,
    CannotAdvise,
    Situation,
    is_under_way,
    newest_reading,
)
from bolusd.safety.gate import Request
from bolusd.safety.limits import TARGET_MG_DL


@dataclass(frozen=True, slots=True)
class Calculator:
    """carbs / CR + (glucose − 140) / CF − IOB. The gate takes off the parts that are negative."""

    carb_ratio_g_per_u: float
    correction_mg_dl_per_u: float

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        if situation.meal.carbs_g is None:
            raise CannotAdvise(CARBS_NEEDED)
        meal_u = situation.meal.carbs_g / self.carb_ratio_g_per_u
        newest = newest_reading(situation.snapshot)
        # A meal under way has caused the rise itself: correcting that would dose the meal twice.
        excess_mg_dl = max(newest.mg_dl - TARGET_MG_DL, 0) if newest and not is_under_way(situation) else 0
        wanted_u = meal_u + excess_mg_dl / self.correction_mg_dl_per_u
        return Advice(Request(wanted_u, meal_u, self.correction_mg_dl_per_u))
