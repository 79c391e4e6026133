"""One virtual patient who wears a sensor, living on a clock."""

from itertools import chain

import numpy as np

from bolusd.daemon.history.records import History
from bolusd.hil.patients import diets, sensor
from bolusd.hil.patients.body import Bodies, Person
from bolusd.hil.patients.calculator import calculated_u, pump_iob_u
from bolusd.safety.records import HOUR_S, MINUTE_S, BasalRate, Dose, Meal, Reading

DAY_S = 24 * HOUR_S
WEEK_DAYS = 7
TRIED_BURNS_PER_MIN = np.linspace(-0.04, 0.08, 481)


class VirtualPatient:
    """Begins fasting and at rest. Food, boluses and basal rates take effect at `time_s`."""

    def __init__(self, person: Person, start_s: float, seed: int = 0, utc_offset_s: int = 0) -> None:
        self.person = person
        self.utc_offset_s = utc_offset_s
        self.readings: list[Reading] = []
        self.boluses: list[Dose] = []
        self.meals: list[Meal] = []
        self._basal = [BasalRate(start_s, person.basal_u_per_h)]
        self._start_s = start_s
        self._minute = 0
        self._drift_ends_minute = 0
        self._body = Bodies([person])
        self._errors_mg_dl = chain.from_iterable(sensor.daily_errors_mg_dl(np.random.default_rng(seed)))
        self._read()

    @property
    def time_s(self) -> float:
        return self._start_s + self._minute * MINUTE_S

    @property
    def glucose_mg_dl(self) -> float:
        """The truth, which no controller may see."""
        return float(self._body.glucose_mg_dl[0])

    def eat(self, grams: float) -> None:
        self._body.eat(0, grams)
        self.meals.append(Meal(self.time_s, grams))

    def bolus(self, units: float) -> None:
        self._body.bolus(0, units)
        self.boluses.append(Dose(self.time_s, units))

    def set_basal(self, u_per_h: float) -> None:
        self._body.basal_u_per_h[0] = u_per_h
        self._basal.append(BasalRate(self.time_s, u_per_h))

    def drift_to(self, mg_dl: float, within_min: int, for_min: int) -> None:
        """Glucose gets there unexplained by food or insulin, as through exercise or stress, which then go on."""
        tried = self._body.copy([0] * len(TRIED_BURNS_PER_MIN))
        tried.conditions.burn_per_min = TRIED_BURNS_PER_MIN
        tried.advance(within_min)
        self._body.conditions.burn_per_min[0] = TRIED_BURNS_PER_MIN[abs(tried.glucose_mg_dl - mg_dl).argmin()]
        self._drift_ends_minute = self._minute + within_min + for_min

    def advance_to(self, time_s: float) -> None:
        """Live every whole minute up to `time_s`."""
        last_minute = int(round(time_s - self._start_s, 3) // MINUTE_S)
        while self._minute < last_minute:
            minutes = min(sensor.PERIOD_MIN - self._minute % sensor.PERIOD_MIN, last_minute - self._minute)
            self._body.advance(minutes)
            self._minute += minutes
            if self._minute % sensor.PERIOD_MIN == 0:
                self._read()
            if self._minute >= self._drift_ends_minute:
                self._body.conditions.burn_per_min[0] = 0

    def history(self) -> History:
        offsets = ((self._start_s, self.utc_offset_s),)
        return History(
            tuple(self.readings), tuple(self.boluses), tuple(self.meals), tuple(self._basal), offsets
        )

    def _read(self) -> None:
        shown = sensor.displayed_mg_dl(self._body.glucose_mg_dl + next(self._errors_mg_dl))
        self.readings.append(Reading(self.time_s, float(shown[0])))


def collection_week(person: Person, start_s: float, seed: int = 0) -> VirtualPatient:
    """The patient after the paper's week of data collection, in the time zone where it began at 05:00."""
    offset_s = (diets.START_HOUR * HOUR_S - start_s + DAY_S / 2) % DAY_S - DAY_S / 2
    patient = VirtualPatient(person, start_s, seed, utc_offset_s=round(offset_s / 900) * 900)
    for serving in diets.collection_days(WEEK_DAYS, np.random.default_rng([seed, 1])):
        patient.advance_to(start_s + serving.minute * MINUTE_S)
        iob_u = pump_iob_u(patient.boluses, patient.time_s)
        dose_u = calculated_u(person, serving.eaten_g, patient.readings[-1].mg_dl, iob_u)
        patient.eat(serving.eaten_g)
        if dose_u := round(dose_u * serving.dose_factor, 1):
            patient.bolus(dose_u)
    patient.advance_to(start_s + WEEK_DAYS * DAY_S)
    return patient
