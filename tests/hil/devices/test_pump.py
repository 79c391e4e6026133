import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.pump import COARSE_STEPS, FINE_STEPS, Alarm, Refusal, VirtualPump


def made(**options):
    clock = VirtualClock(1_800_000_000)
    return clock, VirtualPump(clock, **options)


@pytest.mark.parametrize(
    ("steps", "dose_mu", "takes_s"),
    [
        (COARSE_STEPS, 100, 4),
        (COARSE_STEPS, 10_000, 400),
        (FINE_STEPS, 500, 40),
        (FINE_STEPS, 5000, 200),
        (FINE_STEPS, 10_000, 300),
    ],
)
def test_a_bolus_runs_at_the_real_rate(steps, dose_mu, takes_s):
    accepted = []
    clock, pump = made(steps=steps, on_bolus=accepted.append)
    assert [pump.bolus(dose_mu, "an-id")] == accepted
    clock.advance(takes_s / 2)
    assert (pump.boluses()[0].delivered_mu, pump.bolus(100)) == (dose_mu / 2, Refusal.BUSY)
    clock.advance(takes_s / 2)
    assert (pump.boluses()[0].delivered_mu, pump.status().bolusing, len(accepted)) == (dose_mu, False, 1)


@pytest.mark.parametrize(
    ("prepare", "dose_mu", "refusal"),
    [
        (VirtualPump.suspend, 100, Refusal.SUSPENDED),
        (VirtualPump.rewind, 100, Refusal.REWOUND),
        (lambda pump: pump.raise_alarm(Alarm.BATTERY), 100, Refusal.ALARM),
        (VirtualPump.status, 10_100, Refusal.ABOVE_MAXIMUM),
        (VirtualPump.status, 0, Refusal.BAD_AMOUNT),
        (VirtualPump.status, 1025, Refusal.BAD_AMOUNT),
        (VirtualPump.status, 5050, Refusal.RESERVOIR_SHORT),
    ],
)
def test_refusals(prepare, dose_mu, refusal):
    _, pump = made(max_bolus_mu=10_000, reservoir_mu=5000)
    prepare(pump)
    assert (pump.bolus(dose_mu), pump.boluses()) == (refusal, [])


def test_suspending_stops_the_bolus_and_the_basal():
    clock, pump = made(basal_u_per_h=0.9)
    pump.bolus(6000)
    clock.advance(80)
    pump.suspend()
    clock.advance(3600)
    assert (pump.boluses()[0].delivered_mu, pump.status().given_u) == (2000, pytest.approx(2.02))


def test_a_temporary_rate_ends_by_itself_and_an_empty_reservoir_alarms():
    clock, pump = made(reservoir_mu=5000)
    pump.set_temp_basal(4.0, 1800)
    clock.advance(3600)
    assert pump.status().given_u == pytest.approx(2.5)
    clock.advance(86_400)
    assert (pump.status().given_u, pump.status().alarm) == (pytest.approx(5), Alarm.EMPTY)


ACTIONS = {
    "bolus": lambda pump: pump.bolus(3000),
    "extended": lambda pump: pump.bolus(2000, keypad=True, duration_s=1800),
    "occlude": lambda pump: pump.occlude_after(700),
    "suspend": VirtualPump.suspend,
    "resume": VirtualPump.resume,
    "clear": VirtualPump.clear_alarm,
    "clock": lambda pump: pump.shift_clock(-3600),
}


@given(st.lists(st.tuples(st.sampled_from(sorted(ACTIONS)), st.floats(0, 2000))))
def test_record_reservoir_and_person_agree(steps):
    clock, pump = made(basal_u_per_h=0, reservoir_mu=8000)
    for name, gap_s in steps:
        ACTIONS[name](pump)
        clock.advance(gap_s)
    status = pump.status()
    recorded_mu = pytest.approx(sum(bolus.delivered_mu for bolus in pump.boluses()), abs=len(steps))
    assert 8000 - status.reservoir_mu == recorded_mu
    assert status.given_u * 1000 == recorded_mu
