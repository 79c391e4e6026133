"""A virtual patient's noon meal, with the real controller behind it. Minutes count from the meal."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from bolusd.daemon.learning.train import train
from bolusd.daemon.settings import parse_settings
from bolusd.hil.lockstep.lockstep import Lockstep
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS, VirtualPatient, collection_week
from bolusd.hil.patients.uva_padova import person
from bolusd.safety.records import Meal

NOON_S = datetime(2026, 3, 9, 12, tzinfo=UTC).timestamp()
FIRST_MINUTE = -135
SETTINGS = """
mode = "{mode}"
timezone = "UTC"
basal_u_per_h = {0.basal_u_per_h}
limits = {{ max_bolus_u = 25, max_iob_u = 50 }}
cgm = {{ transport = "serial", port = "none" }}
pump = {{ transport = "serial", port = "none", serial = "123456" }}
[calculator]
carb_ratio_g_per_u = {0.carb_ratio_g_per_u}
correction_mg_dl_per_u = {0.correction_mg_dl_per_u}
"""


@cache
def week_of(name):
    """Seven days of meals, and then a fast."""
    patient = collection_week(person(name), NOON_S - 7 * 3600 - WEEK_DAYS * DAY_S, seed=1)
    patient.advance_to(NOON_S + (FIRST_MINUTE - 5) * 60)
    return patient.history()


@cache
def model_of(name):
    return train(week_of(name))


class Day:
    def __init__(self, name, has_model, mode="confirm"):
        self.name, self.has_model = name, has_model
        self.patient = VirtualPatient(person(name), NOON_S + FIRST_MINUTE * 60, seed=2)
        settings = parse_settings(SETTINGS.format(self.patient.person, mode=mode), Path("/none/bolusd.toml"))
        history = week_of(name)
        history = replace(history, readings=(*history.readings, *self.patient.readings))
        self.lockstep = Lockstep(settings, history, model_of(name) if has_model else None, in_memory=True)
        self.pump, self.minute, self.given_u = self.lockstep.pump, FIRST_MINUTE, 0.0

    @property
    def habitual_u(self):
        if not self.has_model:
            return 60 / self.patient.person.carb_ratio_g_per_u
        diet = model_of(self.name).method.model.diet
        return diet.habitual_u(diet.portion(Meal(NOON_S, 60), utc_offset_s=0))

    def until(self, minute, sensor=lambda mg_dl: mg_dl, confirming=False, every=5):
        """With `confirming`, the person says yes to whatever is proposed."""
        while self.minute < minute:
            self.minute += every
            self.patient.advance_to(time_s := NOON_S + self.minute * 60)
            self.lockstep.move(time_s, sensor(self.patient.readings[-1].mg_dl))
            if self.minute >= -5:  # nothing waits on the controller before that
                self.lockstep.turn()
            self._absorb()
            for proposal in self.lockstep.status()["proposals"] if confirming else ():
                self.run("confirm", proposal["id"])
        return self

    def run(self, *words):
        output = self.lockstep.run(
            [f"{word:.2f}" if isinstance(word, float) else str(word) for word in words]
        )
        self._absorb()
        return output

    def dose(self, *words):
        """Announces a meal, and confirms it if asked to."""
        decision = self.run("meal", *words)
        return self.run("confirm", decision["id"]) if decision["status"] == "proposed" else decision

    def pen(self, units):
        self.patient.bolus(units)
        self.given_u += units

    def alarms(self):
        return {alarm["code"] for alarm in self.lockstep.status()["alarms"]}

    def _absorb(self):
        if units := self.pump.take_bolus_u():
            self.pen(units)
