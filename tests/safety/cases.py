"""A healthy person and pump, from which each test moves one thing."""

from dataclasses import replace

from bolusd.safety.delivery import Delivery, Reply, Stage
from bolusd.safety.gate import Request, Rig, Snapshot, review
from bolusd.safety.limits import Limits
from bolusd.safety.records import PumpState, Reading, StepBand

NOW = 1_800_000_000.0
LIMITS = Limits(max_bolus_u=10, max_iob_u=15)
FINE = (StepBand(1000, 25), StepBand(10_000, 50), StepBand(25_000, 100))
PUMP = PumpState(NOW, "123456", 100_000, 25_000, FINE, 0.0)
REQUEST = Request(wanted_u=6, habitual_u=5, correction_mg_dl_per_u=None)


def ago(minutes, seconds=0):
    return NOW - 60 * minutes - seconds


def trace(*values, every_min=5):
    """Readings that end now."""
    return tuple(Reading(ago(every_min * (len(values) - 1 - n)), value) for n, value in enumerate(values))


def snapshot(readings=None, **changes):
    return Snapshot(NOW, settled_in(trace(150) if readings is None else readings), **changes)


def settled_in(readings):
    """With two earlier readings, too far back for any rule but the one on gaps."""
    first = min(readings, key=lambda reading: reading.time_s, default=Reading(ago(-6), 0))
    before = [Reading(first.time_s - 60 * minutes, max(first.mg_dl, 75)) for minutes in (55, 25)]
    return (*before, *readings) if first.time_s <= ago(-5) else tuple(readings)


def rigged(pump=PUMP, deliveries=(), unexplained_mu=0, holds=(), **changes):
    return snapshot(rig=Rig(pump, tuple(deliveries), unexplained_mu, holds), **changes)


def settled(time_s, programmed_mu, **changes):
    delivery = Delivery(
        "earlier", time_s, programmed_mu, "123456", (), Stage.SETTLED, Reply.ACCEPTED, programmed_mu
    )
    return replace(delivery, **changes)


def judge(world, carbs_g=50, limits=LIMITS, **request):
    return review(replace(REQUEST, **request), carbs_g, world, limits)


def outcome(verdict):
    return verdict.dose_mu, [reason.code for reason in verdict.reasons]
