"""The virtual adult behind the bench's sensor, who gets what the pump gives and treats their own lows."""

import math

from bolusd.hil.bench.wearer import ADULT
from bolusd.hil.devices.pump import VirtualPump
from bolusd.hil.patients.patient import VirtualPatient
from bolusd.hil.patients.uva_padova import person

READING_S = 300.0
TREATS_UNDER_MG_DL = 65
RESCUE_G = 20
RESCUE_EVERY_S = 15 * 60


class Patient:
    def __init__(self, pump: VirtualPump, start_s: float, seed: int) -> None:
        """The first reading is at `start_s`, and they are at rest until the pump's present time."""
        self.body = VirtualPatient(person(ADULT), start_s, seed)
        self.body.advance_to(pump.status().time_s)
        self.body.set_basal(0)
        self._pump, self._start_s = pump, start_s
        self._given_u = 0.0
        self._rescued_s = -math.inf

    def live(self) -> None:
        """Catch up with the pump, which should be done at least once for each reading."""
        status = self._pump.status()
        if status.time_s < self.body.time_s + 60:
            return
        self.body.bolus(status.given_u - self._given_u)
        self._given_u = status.given_u
        self.body.advance_to(status.time_s)
        if status.time_s - self._rescued_s >= RESCUE_EVERY_S and self.body.glucose_mg_dl < TREATS_UNDER_MG_DL:
            self._rescued_s = status.time_s
            self.body.eat(RESCUE_G)

    def reading_mg_dl(self, time_s: float) -> float:
        self.live()
        readings = self.body.readings
        return readings[min(round((time_s - self._start_s) / READING_S), len(readings) - 1)].mg_dl
