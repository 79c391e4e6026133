"""A virtual adult's days on the real daemon, with a model learned from the week before."""

from bolusd.daemon.dosing.model import save_model
from bolusd.daemon.learning.train import train
from bolusd.hil.patients.patient import collection_week
from bolusd.hil.patients.uva_padova import person
from tests.daemon.loop.rig import NOON_S, Rig

DAWN_S = NOON_S - 7 * 3600
MEALS_G = {3 * 60: 50, 7 * 60: 75, 13 * 60: 70}


def live(folder, days, extra=""):
    patient = collection_week(person("adolescent#001"), DAWN_S - 7 * 86400, seed=1)
    save_model(train(patient.history()), folder / "model.json")
    rig = Rig(folder, extra=extra, mg_dl=patient.readings[-1].mg_dl, start_s=DAWN_S)
    for minute in range(0, days * 24 * 60, 5):
        if carbs_g := MEALS_G.get(minute % (24 * 60)):
            patient.eat(carbs_g)
            patient.bolus(rig.confirm(rig.meal(carbs_g))["dose_u"])
        if minute % (3 * 24 * 60) == 60:
            rig.pump.rewind(300_000)
            rig.pump.prime(500)
        patient.advance_to(DAWN_S + 60 * (minute + 5))
        rig.clock.advance(max(patient.time_s - rig.clock.now_s(), 0))
        rig.receiver.record(patient.time_s, int(patient.readings[-1].mg_dl))
        # A tick costs far more than a reading, and the drivers backfill.
        if minute % 60 == 5:
            rig.controller.tick()
    rig.controller.tick()
    return rig
