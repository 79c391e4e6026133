"""Virtual patients living side by side, each with a diet, a sensor and something that doses their meals."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from bolusd.daemon.history.records import History
from bolusd.hil.patients import sensor
from bolusd.hil.patients.body import Array, Bodies, Person
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.safety.glucose import allows_second_offer, read_trace
from bolusd.safety.limits import OFFER_AGAIN_S, Limits
from bolusd.safety.records import MINUTE_S, BasalRate, Dose, Meal, Reading

# The same for everybody, and the widest that the settings allow: these adults need up to 17 U a meal.
LIMITS = Limits(max_bolus_u=25, max_iob_u=50)
TREND_READINGS = 12


@dataclass
class Chart:
    """All that a controller may know of a patient. Local time is UTC."""

    start_s: float
    basal_u_per_h: float
    mg_dl: list[float] = field(default_factory=list)  # a reading every period from the start
    boluses: list[Dose] = field(default_factory=list)
    meals: list[Meal] = field(default_factory=list)

    def time_at(self, minute: int) -> float:
        return self.start_s + minute * MINUTE_S

    def readings(self, count: int | None = None) -> tuple[Reading, ...]:
        """The newest `count`, or all."""
        indices = range(len(self.mg_dl))[-count if count else 0 :]
        return tuple(Reading(self.time_at(index * PERIOD_MIN), self.mg_dl[index]) for index in indices)

    def history(self, readings: int | None = None) -> History:
        basal, offsets = (BasalRate(self.start_s, self.basal_u_per_h),), ((self.start_s, 0),)
        return History(self.readings(readings), tuple(self.boluses), tuple(self.meals), basal, offsets)

    def copy(self) -> "Chart":
        return replace(self, mg_dl=self.mg_dl[:], boluses=self.boluses[:], meals=self.meals[:])


@dataclass(frozen=True, slots=True)
class Answer:
    dose_u: float
    refused: bool = False  # the meal then stays out of the chart, as it does out of the daemon's history
    offer_again: bool = False


Doser = Callable[[Chart, Serving, float], Answer]  # the last is the time now


@dataclass
class Subject:
    person: Person
    servings: Sequence[Serving]
    errors_mg_dl: Array
    chart: Chart
    doser: Doser
    refusals: int = 0
    second_offers: int = 0


class Ward:
    """With a `basal_factor`, all have been on the wrong rate for a day, and their charts do not show it."""

    def __init__(self, subjects: Sequence[Subject], basal_factor: float = 1.0) -> None:
        self.subjects = subjects
        self.minute = 0
        self._uncovered: dict[int, Serving] = {}
        self._bodies = Bodies([subject.person for subject in subjects])
        if basal_factor != 1:
            self._bodies.basal_u_per_h *= basal_factor
            self._bodies.advance(DAY_MIN)

    def branch(self, dosers: Sequence[tuple[int, Doser]]) -> "Ward":
        """A ward in which copies of these subjects go on from now, each under a new doser."""
        ward = copy(self)
        ward.subjects = [
            replace(self.subjects[index], chart=self.subjects[index].chart.copy(), doser=doser)
            for index, doser in dosers
        ]
        ward._uncovered = {}
        ward._bodies = self._bodies.copy([index for index, _ in dosers])
        return ward

    def live(self, days: int) -> Array:
        """Returns the true glucose: a row for each subject, and a column for each reading."""
        errors_mg_dl = np.array([subject.errors_mg_dl for subject in self.subjects]).T
        due = defaultdict(list)
        for index, subject in enumerate(self.subjects):
            for serving in subject.servings:
                due[serving.minute].append((index, serving))
        truth = []
        for _ in range(days * DAY_MIN):
            if self.minute % PERIOD_MIN == 0:
                truth.append(self._bodies.glucose_mg_dl)
                self._read(truth[-1] + errors_mg_dl[self.minute // PERIOD_MIN])
            for index, serving in due.get(self.minute, ()):
                self._serve(index, serving)
            if self.minute % PERIOD_MIN == 0:
                for index in list(self._uncovered):
                    self._offer_again(index)
            self._bodies.advance(1)
            self.minute += 1
        return np.array(truth).T

    def _read(self, measured_mg_dl: Array) -> None:
        for subject, mg_dl in zip(
            self.subjects, sensor.displayed_mg_dl(measured_mg_dl).tolist(), strict=True
        ):
            subject.chart.mg_dl.append(mg_dl)

    def _serve(self, index: int, serving: Serving) -> None:
        self._bodies.eat(index, serving.eaten_g)
        answer = self._dose(index, serving)
        self.subjects[index].refusals += answer.refused
        if answer.offer_again:
            self._uncovered[index] = serving

    def _offer_again(self, index: int) -> None:
        """Once, when glucose allows. The person accepts."""
        subject = self.subjects[index]
        now_s = subject.chart.time_at(self.minute)
        if (self.minute - self._uncovered[index].minute) * MINUTE_S > OFFER_AGAIN_S:
            del self._uncovered[index]
        elif allows_second_offer(read_trace(subject.chart.readings(TREND_READINGS), now_s, LIMITS)):
            subject.second_offers += 1
            self._dose(index, self._uncovered.pop(index))

    def _dose(self, index: int, serving: Serving) -> Answer:
        chart = self.subjects[index].chart
        now_s = chart.time_at(self.minute)
        answer = self.subjects[index].doser(chart, serving, now_s)
        if not answer.refused:
            chart.meals.append(Meal(chart.time_at(serving.minute), serving.announced_g))
        if answer.dose_u > 0:
            self._bodies.bolus(index, answer.dose_u)
            chart.boluses.append(Dose(now_s, answer.dose_u))
            self._uncovered.pop(index, None)
        return answer
