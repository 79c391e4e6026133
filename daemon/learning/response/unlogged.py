"""Meals and boluses that the readings show and the diary lacks.

Left unexplained, either makes the logged insulin look weak, and the doses grow.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bolusd.daemon.dosing.habit import LUNCH_OR_DINNER
from bolusd.daemon.dosing.response.model import Diet
from bolusd.daemon.dosing.response.process import Inputs, Process, curve_at
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import MINUTE_S

TOGETHER_S = 45 * MINUTE_S  # entries so near each other are of one meal, though they may be misdated
MEAL_SIZED = 0.4  # of the usual meal, or of its dose
LEAST_SIZE = 0.15
# How clearly the readings must show an entry, in SDs: anywhere, and where the other half of its meal is logged.
SURE_SDS, LIKELY_SDS = 4.0, 1.5
MOST_A_DAY = 6
COUNTED_SIZE = 0.5
ONE_MEAL_S = 150 * MINUTE_S  # one slow meal may be found as two


class Unlogged(NamedTuple):
    time_s: float
    size: float  # as a share of the usual meal, or of its dose


@dataclass(frozen=True, slots=True)
class Suspects:
    """When one day's diary may lack a meal or a bolus."""

    meals_s: Array
    boluses_s: Array
    needed_sds: Array  # for the meals, and then the boluses
    usual_g: float
    usual_u: float

    @classmethod
    def of(cls, times_s: Array, inputs: Inputs, diet: Diet) -> Self:
        usual_g = diet.usual_g[LUNCH_OR_DINNER]
        usual_u = usual_g * diet.u_per_g(LUNCH_OR_DINNER)
        meals_s, doses_s = inputs.meals[:, 0], inputs.doses[inputs.doses[:, 1] > 0, 0]
        large_meals_s = meals_s[inputs.meals[:, 1] >= MEAL_SIZED * usual_g]
        large_doses_s = inputs.doses[inputs.doses[:, 1] >= MEAL_SIZED * usual_u, 0]
        anywhere_s = times_s[_is_alone(times_s, meals_s)]
        unfed_s = large_doses_s[_is_alone(large_doses_s, meals_s)]
        undosed_s = large_meals_s[_is_alone(large_meals_s, doses_s)]
        needed_sds = np.repeat([SURE_SDS, LIKELY_SDS], [len(anywhere_s), len(unfed_s) + len(undosed_s)])
        return cls(np.concatenate([anywhere_s, unfed_s]), undosed_s, needed_sds, usual_g, usual_u)

    def allow_for(
        self, process: Process, times_s: Array, residuals: Array, inverse: Array
    ) -> tuple[Array, list[Unlogged]]:
        """The inverse covariance with room for each suspect that the residuals bear out, and those suspects.

        The clearest is taken first. It enters as noise of that shape, so that no guess at its size binds the fit.
        """
        rises = curve_at(process.carb_curves[LUNCH_OR_DINNER], times_s[:, None] - self.meals_s)
        falls = curve_at(process.insulin_curve, times_s[:, None] - self.boluses_s)
        shapes = np.hstack([self.usual_g * rises, -self.usual_u * falls])
        whitened = inverse @ shapes
        found: list[Unlogged] = []
        while len(found) < MOST_A_DAY and shapes.size:
            precisions = np.maximum((shapes * whitened).sum(axis=0), 1e-9)
            sizes = residuals @ whitened / precisions
            margins = np.where(sizes >= LEAST_SIZE, sizes * np.sqrt(precisions) - self.needed_sds, -1)
            best = int(margins.argmax())
            if margins[best] < 0:
                break
            room = whitened[:, best] / np.sqrt(precisions[best] + sizes[best] ** -2)
            inverse, whitened = inverse - np.outer(room, room), whitened - np.outer(room, room @ shapes)
            found.append(Unlogged(float(np.append(self.meals_s, self.boluses_s)[best]), float(sizes[best])))
        return inverse, found


def unlogged_share(found: Iterable[Unlogged], logged_meals: int) -> float:
    """The share of all meals whose food or bolus is missing. Snacks do not count, as hardly anybody logs them."""
    times_s = sorted(one.time_s for one in found if one.size >= COUNTED_SIZE)
    meals = sum(later_s - earlier_s > ONE_MEAL_S for earlier_s, later_s in pairwise([-math.inf, *times_s]))
    return meals / (meals + logged_meals)


def _is_alone(times_s: Array, others_s: Array) -> NDArray[np.bool_]:
    return np.asarray((np.abs(times_s[:, None] - others_s) > TOGETHER_S).all(axis=1))
