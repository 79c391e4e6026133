from bolusd.safety.facts import Rig, Snapshot
from bolusd.safety.guard import approve_basal
from bolusd.safety.limits import Limits
from bolusd.safety.records import PumpState, Reading, StepBand, TempBasal


def basal_approval(stop, now_s, pump_id="123456"):
    """A real approval from the guard: to stop the basal for a falling glucose, or to end a stop for a rising one."""
    ours = () if stop else (TempBasal(now_s - 600, now_s + 1200, 0),)
    steps = (StepBand(25_000, 1),)
    pump = PumpState(
        now_s, pump_id, 300_000, 25_000, steps, 0, can_withhold=True, running_temp=next(iter(ours), None)
    )
    readings = (Reading(now_s - 300, 80), Reading(now_s, 65 if stop else 95))
    return approve_basal(
        "guard-1", stop, Snapshot(now_s, readings, rig=Rig(pump, stops=ours)), Limits(25, 50)
    )[1]
