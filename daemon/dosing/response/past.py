"""The past day, sorted by how far each part of it is believed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bolusd.daemon.dosing.habit import MEAL_BOLUS_S
from bolusd.daemon.dosing.method import Situation
from bolusd.daemon.dosing.response.cost import AHEAD_S
from bolusd.daemon.dosing.response.course import LOW_MG_DL
from bolusd.daemon.dosing.response.model import Diet
from bolusd.daemon.dosing.response.process import (
    LOOK_BACK_S,
    STEP_S,
    Inputs,
    Portion,
    Prediction,
    Process,
    Trace,
)
from bolusd.daemon.dosing.situation import is_plausible
from bolusd.daemon.dosing.withheld import withheld_basal
from bolusd.safety.limits import BOUNDS, FALLING_BELOW_MG_DL, FUTURE_READING_S
from bolusd.safety.records import HOUR_S, Dose

DOUBTFUL_TIMES_USUAL = 2.5
RESCUE_UNDER_SHARE = 0.5  # of its habitual dose
LOW_BEFORE_S = 3 * HOUR_S
LARGEST_BOLUS_U = BOUNDS["max_bolus_u"][1]


@dataclass(frozen=True, slots=True)
class Past:
    now_s: float
    utc_offset_s: int
    trace: Trace
    meals: list[Portion]
    rescues: list[Portion]  # taken near a low with little or no insulin, and so meant to raise glucose
    large_meals: list[Portion]  # these may be slips of the pen, and none like them was learned from
    boluses: list[Dose]
    large_doses: list[Dose]  # the same, and basal above the schedule
    withheld: list[Dose]  # negative

    @classmethod
    def of(cls, situation: Situation, diet: Diet) -> Self:
        snapshot, offset_s, now_s = situation.snapshot, situation.utc_offset_s, situation.snapshot.now_s
        trace = Trace.of(snapshot.readings)
        near_low_s = trace.times_s[trace.mg_dl < FALLING_BELOW_MG_DL]

        def is_rescue(meal: Portion) -> bool:
            given_u = sum(b.units for b in snapshot.boluses if abs(b.time_s - meal.time_s) <= MEAL_BOLUS_S)
            is_undosed = given_u < RESCUE_UNDER_SHARE * diet.habitual_u(meal)
            return is_undosed and bool((np.abs(near_low_s - meal.time_s) <= MEAL_BOLUS_S).any())

        meals: list[Portion] = []
        rescues: list[Portion] = []
        large_meals: list[Portion] = []
        most_g = DOUBTFUL_TIMES_USUAL * max(diet.usual_g)
        for meal in (diet.portion(one, offset_s) for one in situation.earlier_meals if is_plausible(one)):
            (large_meals if meal.grams > most_g else rescues if is_rescue(meal) else meals).append(meal)
        most_u = min(DOUBTFUL_TIMES_USUAL * max(diet.habit.slot_u), LARGEST_BOLUS_U)
        return cls(
            now_s,
            offset_s,
            trace.between(now_s - LOOK_BACK_S, now_s + FUTURE_READING_S),
            meals,
            rescues,
            large_meals,
            [bolus for bolus in snapshot.boluses if 0 < bolus.units <= most_u],
            [*(bolus for bolus in snapshot.boluses if bolus.units > most_u), *snapshot.extra_basal],
            withheld_basal(situation.basal, now_s),
        )

    @property
    def local_s(self) -> float:
        return self.now_s + self.utc_offset_s

    def was_low_at(self, time_s: float) -> bool:
        return bool(
            (self.trace.between(time_s - MEAL_BOLUS_S, time_s + MEAL_BOLUS_S).mg_dl < LOW_MG_DL).any()
        )

    def low_before_s(self, time_s: float) -> float:
        """How long glucose was low in the hours before then."""
        before = self.trace.between(time_s - LOW_BEFORE_S, time_s)
        return float(np.minimum(np.diff(before.times_s), STEP_S) @ (before.mg_dl[1:] < LOW_MG_DL))

    def likeliest(self, process: Process) -> Prediction:
        """The best guess, at AHEAD_S. Only what may be a slip of the pen is kept from raising it."""
        believed = self._inputs([*self.meals, *self.rescues], [*self.boluses, *self.withheld])
        large = self._inputs(self.large_meals, self.large_doses)
        return process.predict(self.trace, believed, self.now_s + AHEAD_S, large)

    def to_dose_by(self, process: Process, *new_meal: Portion) -> Prediction:
        """At AHEAD_S. Rescue food and withheld basal are kept from raising it too, so they earn no insulin."""
        return process.predict(
            self.trace,
            self._inputs([*new_meal, *self.meals], self.boluses),
            self.now_s + AHEAD_S,
            self._inputs(self.large_meals, self.large_doses),
            self._inputs(self.rescues, []),
            self._inputs([], self.withheld),
        )

    def _inputs(self, meals: list[Portion], doses: list[Dose]) -> Inputs:
        return Inputs.of(meals, doses, self.utc_offset_s)
