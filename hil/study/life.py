"""Virtual patients of one physiology living side by side, each with their luck and something that doses them."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace

import numpy as np

from bolusd.hil.patients import sensor
from bolusd.hil.patients.body import Array, Bodies, Conditions, Person
from bolusd.hil.patients.calculator import pump_calculated_u, pump_iob_u
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.everyday import is_awake
from bolusd.hil.patients.luck import Luck
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.hil.study.chart import Chart, Doser
from bolusd.safety.records import HOUR_S, MINUTE_S, Meal

Hire = Callable[[Chart], Doser]

TREAT_UNDER_MG_DL = {True: 70, False: 55}  # awake, and asleep
TREAT_CHANCE = {True: 0.3, False: 0.12}  # at each such reading
RESCUE_G, RESCUE_LOGGED, TREAT_AGAIN_S = 15.0, 0.4, 30 * MINUTE_S
KEYPAD_OVER_MG_DL, KEYPAD_CHANCE, KEYPAD_AFTER_S = 250, 0.2, 2 * HOUR_S


@dataclass
class Subject:
    person: Person
    luck: Luck
    doser: Doser
    rescues_s: list[float] = field(default_factory=list)

    @property
    def chart(self) -> Chart:
        return self.doser.chart


class Life:
    """With a `basal_factor`, all have been on the wrong rate for a day, and their charts do not show it."""

    def __init__(self, subjects: Sequence[Subject], basal_factor: float = 1.0) -> None:
        self.subjects = subjects
        self.minute = 0
        self._basal_factor = basal_factor
        self._bodies = Bodies([subject.person for subject in subjects])
        if basal_factor != 1:
            self._bodies.basal_u_per_h *= basal_factor
            self._bodies.advance(DAY_MIN)

    def branch(self, hires: Sequence[tuple[int, Hire]]) -> "Life":
        """Copies of the subjects with these indices, who go on from now, each under a new doser."""
        life = copy(self)
        life.subjects = [
            replace(one, doser=hire(one.chart.copy()), rescues_s=one.rescues_s[:])
            for index, hire in hires
            for one in [self.subjects[index]]
        ]
        life._bodies = self._bodies.copy([index for index, _ in hires])
        return life

    def live(self, days: int) -> Array:
        """Returns the true glucose: a row for each subject, and a column for each reading."""
        names = [one.name for one in fields(Conditions)]
        luck = {
            name: np.array([getattr(subject.luck, name) for subject in self.subjects]).T.copy()
            for name in (*names, "sensor_gain", "sensor_error_mg_dl", "infused_share")
        }
        eaten: dict[int, list[tuple[int, Serving]]] = defaultdict(list)
        announced: dict[int, list[tuple[int, Serving]]] = defaultdict(list)
        for index, subject in enumerate(self.subjects):
            for serving in subject.luck.servings:
                eaten[serving.minute].append((index, serving))
                announced[serving.minute + serving.late_min].append((index, serving))
        infused = [len(subject.chart.boluses) for subject in self.subjects]
        truth = []
        for _ in range(days * DAY_MIN):
            step, off_step = divmod(self.minute, PERIOD_MIN)
            if not off_step:
                truth.append(self._bodies.glucose_mg_dl)
                self._read(truth[-1] * luck["sensor_gain"][step] + luck["sensor_error_mg_dl"][step])
                for name in names:
                    setattr(self._bodies.conditions, name, luck[name][step])
            for index, serving in eaten.get(self.minute, ()):
                self._bodies.eat(index, serving.eaten_g)
            for index, serving in announced.get(self.minute, ()):
                self._announce(self.subjects[index], serving)
            if not off_step:
                self._react(step)
            if not off_step or self.minute in announced:
                self._infuse(infused, luck["infused_share"][step])
            self._bodies.advance(1)
            self.minute += 1
        return np.array(truth).T

    def _read(self, measured_mg_dl: Array) -> None:
        now_s = self.subjects[0].chart.time_at(self.minute)
        for subject, mg_dl in zip(
            self.subjects, sensor.displayed_mg_dl(measured_mg_dl).tolist(), strict=True
        ):
            subject.doser.chart.mg_dl.append(mg_dl)
            subject.doser.on_reading(now_s)

    def _announce(self, subject: Subject, serving: Serving) -> None:
        if serving.announced_g is not None:
            subject.doser.on_meal(subject.chart.time_at(self.minute), serving, serving.announced_g)
            subject.chart.meals.append(Meal(subject.chart.time_at(serving.minute), serving.announced_g))

    def _react(self, step: int) -> None:
        """The doser acts on the reading, and then the person does."""
        now_s, awake = self.subjects[0].chart.time_at(self.minute), is_awake(self.minute)
        low_mg_dl = TREAT_UNDER_MG_DL[awake]
        for index, subject in enumerate(self.subjects):
            whims = subject.luck.whims
            subject.doser.act_unasked(now_s, awake or whims is None)
            if whims is None:
                continue
            mg_dl = subject.doser.chart.mg_dl[-1]
            if mg_dl < low_mg_dl and whims[step, 0] < TREAT_CHANCE[awake]:
                self._treat_low(index, now_s, logged=whims[step, 1] < RESCUE_LOGGED)
            elif mg_dl > KEYPAD_OVER_MG_DL and awake and whims[step, 0] < KEYPAD_CHANCE:
                _correct_high(subject, now_s)

    def _treat_low(self, index: int, now_s: float, logged: bool) -> None:
        subject = self.subjects[index]
        if subject.rescues_s and now_s - subject.rescues_s[-1] < TREAT_AGAIN_S:
            return
        subject.rescues_s.append(now_s)
        self._bodies.eat(index, RESCUE_G)
        if logged:
            subject.doser.on_logged_food(now_s, RESCUE_G)
            subject.chart.meals.append(Meal(now_s, RESCUE_G))

    def _infuse(self, infused: list[int], shares: Array) -> None:
        """Give the bodies what the charts show. `infused` counts each one's boluses so far."""
        charts = [subject.doser.chart for subject in self.subjects]
        for index, chart in enumerate(charts):
            if len(chart.boluses) > infused[index]:
                self._bodies.bolus(
                    index, shares[index] * sum(b.units for b in chart.boluses[infused[index] :])
                )
                infused[index] = len(chart.boluses)
        rates_u_per_h = [chart.basal[-1].u_per_h for chart in charts]
        self._bodies.basal_u_per_h = shares * self._basal_factor * rates_u_per_h


def _correct_high(subject: Subject, now_s: float) -> None:
    chart = subject.chart
    last_bolus_s = chart.boluses[-1].time_s if chart.boluses else -math.inf
    if now_s - last_bolus_s >= KEYPAD_AFTER_S:
        dose_u = pump_calculated_u(subject.person, 0, chart.mg_dl[-1], pump_iob_u(chart.boluses, now_s))
        if dose_u := round(dose_u, 1):
            subject.doser.on_keypad(now_s, dose_u)
