"""A virtual patient who gets insulin from a virtual pump and from nowhere else."""

from collections.abc import Callable

from bolusd.drivers.clock import Clock
from bolusd.hil.devices.pump import Bolus, VirtualPump
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS, VirtualPatient, collection_week
from bolusd.hil.patients.uva_padova import person
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, Reading

ADULT = "adult#006"
# Sensor noise alone can look flat or jumping, or leave the range. With this seed the first hours do not.
SEED = 7
# The week ends at 05:00 in the patient's day, and the bench begins before breakfast.
FASTED_S = 2 * HOUR_S
STAYS_MIN = 30  # low or high, after such a start


def fasting_adult(now_s: float) -> VirtualPatient:
    return fasting(person(ADULT), now_s)


def fasting(who: Person, now_s: float, mg_dl: float | None = None) -> VirtualPatient:
    """The person after the same week, whatever the time, and with this glucose if one is given."""
    patient = collection_week(who, now_s - FASTED_S - WEEK_DAYS * DAY_S, SEED)
    if mg_dl:
        patient.drift_to(mg_dl, round(FASTED_S / MINUTE_S), STAYS_MIN)
    patient.advance_to(now_s)
    return patient


class Wearer:
    def __init__(
        self, patient: VirtualPatient, clock: Clock, on_bolus: Callable[[Bolus], None] = lambda bolus: None
    ) -> None:
        self.patient = patient
        basal_u_per_h = round(patient.person.basal_u_per_h * 20) / 20
        self.pump = VirtualPump(clock, basal_u_per_h=basal_u_per_h, on_bolus=on_bolus)
        for dose in patient.boluses:
            self.pump.preload(dose.time_s, round(dose.units * MU_PER_U))
        patient.set_basal(0)
        self._given_u = 0.0
        self._readings_taken = 0

    def live(self) -> list[Reading]:
        """Catch up with the pump, which should be done each minute. Returns the readings not yet returned."""
        status = self.pump.status()
        before_s = self.patient.time_s
        self.patient.advance_to(status.time_s)
        if self.patient.time_s > before_s:
            self.patient.bolus(status.given_u - self._given_u)
            self._given_u = status.given_u
        readings = self.patient.readings[self._readings_taken :]
        self._readings_taken += len(readings)
        return readings
