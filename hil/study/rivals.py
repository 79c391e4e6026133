"""What the product is compared with: calculators and plain rules, with the person's own ratios and no gate."""

from collections import deque
from collections.abc import Callable

from bolusd.hil.patients.body import Person
from bolusd.hil.patients.calculator import calculated_u, pump_calculated_u, pump_iob_u
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.hil.study.chart import Chart, Doser
from bolusd.safety.records import HOUR_S

Formula = Callable[[Person, float, float, float], float]  # of grams, glucose and insulin on board

AHEAD_MIN = 30
TREND_READINGS = 4
CORRECT_FROM_MG_DL, CORRECT_TO_MG_DL, CORRECTION_SHARE = 180, 110, 0.6
LOW_MG_DL, NEAR_LOW_MG_DL = 70, 80
STOP_READINGS = 30 // PERIOD_MIN
MOST_STOPPED, IN_READINGS = 120 // PERIOD_MIN, 150 // PERIOD_MIN


class ByCalculator(Doser):
    """One dose a meal, with the person's carb ratio divided by `strength`."""

    def __init__(
        self, chart: Chart, person: Person, formula: Formula = calculated_u, strength: float = 1.0
    ) -> None:
        super().__init__(chart)
        self._person, self._formula, self._strength = person, formula, strength

    def on_meal(self, now_s: float, serving: Serving, announced_g: float) -> None:
        iob_u = pump_iob_u(self.chart.boluses, now_s)
        dose_u = self._formula(self._person, self._strength * announced_g, self.chart.mg_dl[-1], iob_u)
        self.chart.add_bolus(now_s, round(dose_u * serving.dose_factor, 1))


class ByRules(ByCalculator):
    """The pump calculator with corrections between meals: while awake, or by day and night with a low guard."""

    def __init__(self, chart: Chart, person: Person, day_and_night: bool) -> None:
        super().__init__(chart, person, pump_calculated_u)
        self._day_and_night = day_and_night
        self._stop_left = 0  # readings
        self._stopped: deque[bool] = deque(maxlen=IN_READINGS)

    def act_unasked(self, now_s: float, awake: bool) -> None:
        if len(recent := self.chart.mg_dl[-TREND_READINGS:]) < TREND_READINGS:
            return
        trend_per_min = trend_mg_dl_per_min(recent)
        ahead_mg_dl = recent[-1] + AHEAD_MIN * trend_per_min
        if self._day_and_night:
            self._guard(now_s, recent[-1], ahead_mg_dl)
        if (awake or self._day_and_night) and ahead_mg_dl >= CORRECT_FROM_MG_DL:
            self._correct(now_s, ahead_mg_dl)

    def _correct(self, now_s: float, ahead_mg_dl: float) -> None:
        boluses = self.chart.boluses
        if not boluses or now_s - boluses[-1].time_s >= HOUR_S:
            needed_u = (ahead_mg_dl - CORRECT_TO_MG_DL) / self._person.correction_mg_dl_per_u
            self.chart.add_bolus(now_s, round(CORRECTION_SHARE * (needed_u - pump_iob_u(boluses, now_s)), 1))

    def _guard(self, now_s: float, mg_dl: float, ahead_mg_dl: float) -> None:
        rising = ahead_mg_dl > mg_dl
        self._stop_left = 0 if rising and mg_dl >= LOW_MG_DL else max(self._stop_left - 1, 0)
        threatens = not rising and (mg_dl < LOW_MG_DL or ahead_mg_dl < NEAR_LOW_MG_DL)
        if threatens and not self._stop_left and sum(self._stopped) + STOP_READINGS <= MOST_STOPPED:
            self._stop_left = STOP_READINGS
        self._stopped.append(self._stop_left > 0)
        self.chart.set_basal(now_s, 0.0 if self._stop_left else self.chart.scheduled_u_per_h)


def trend_mg_dl_per_min(recent: list[float]) -> float:
    """The least-squares slope of four readings."""
    first, second, third, newest = recent
    return (3 * (newest - first) + third - second) / (10 * PERIOD_MIN)
