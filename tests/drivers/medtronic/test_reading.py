import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bolusd.drivers.device import DeviceError
from bolusd.drivers.medtronic import rfspy
from bolusd.drivers.medtronic.messages import Command
from bolusd.drivers.medtronic.packets import Packet, encode_packet
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.hil.devices.cable import Burst
from bolusd.hil.devices.pump import Alarm
from tests.drivers.medtronic.bench import DAY, HOUR, MINUTE, SERIAL, ZONE, Bench

ASK_FOR_PAGE = encode_packet(Packet(SERIAL, Command.HISTORY))


@pytest.fixture(params=["522", "523"])
def bench(request):
    return Bench(request.param)


def give(bench, *doses_mu, gap_s=20 * MINUTE):
    for dose_mu in doses_mu:
        bench.pump.bolus(dose_mu, keypad=True)
        bench.clock.advance(gap_s)


def pages_asked(bench):
    asked = sum(ASK_FOR_PAGE in request for request in bench.requests)
    bench.requests.clear()
    return asked


def once_at(bench, coded, action):
    def act(request):
        if coded in request:
            bench.before_request = lambda request: None
            action()

    bench.before_request = act


@pytest.mark.parametrize("region", ["us", "worldwide"])
@pytest.mark.parametrize("model", ["515", "722", "523", "751", "754"])
def test_a_fresh_pump(model, region):
    bench = Bench(model, region=region)
    began_s, state = bench.clock.now_s(), bench.read()
    assert (state.time_s, state.pump_id, state.max_bolus_mu) == (began_s, SERIAL, 25_000)
    assert state.steps == bench.pump.steps
    assert 299_900 <= state.reservoir_mu <= 300_000
    assert abs(state.clock_error_s) <= 1
    assert not (state.suspended or state.bolusing or state.alarm or state.history_fault or state.boluses)
    assert f"Medtronic {model}, battery 1.42 V" in bench.driver.describe()


def test_what_is_not_supported_is_named():
    with pytest.raises(DeviceError, match="model 512 is not supported"):
        Bench("512").read()
    for serial, region in (("12345", "us"), ("12345６", "us"), (SERIAL, "eu")):
        with pytest.raises(ValueError, match=r"six digits|us or worldwide"):
            MedtronicPump(None, serial, region, ZONE, None)


def test_full_pages_are_read_once_even_as_they_roll_over(bench):
    give(bench, *[100] * 250, gap_s=6 * MINUTE)
    bench.assert_true_to_the_pump(bench.read())
    assert pages_asked(bench) >= 3
    bench.assert_true_to_the_pump(bench.read())
    assert pages_asked(bench) == 1
    bench.turn_page()
    give(bench, 700)
    pages_asked(bench)
    bench.assert_true_to_the_pump(bench.read())
    assert pages_asked(bench) == 2


def test_a_page_that_rolls_over_between_two_reads_is_not_counted_twice(bench):
    give(bench, 1000, 2000)
    bench.emulator.arm("page-roll-over")
    bench.assert_true_to_the_pump(bench.read())
    bench.restart()
    bench.emulator.arm("page-roll-over", math.inf)
    assert "kept moving" in bench.read().history_fault


def test_a_bolus_that_grows_on_a_full_page_is_read_again():
    bench = Bench()
    bench.pump.bolus(4000, keypad=True, duration_s=2 * HOUR)
    (early,) = bench.read(after_s=HOUR / 2).boluses
    bench.turn_page()
    bench.read()
    (late,) = bench.read(after_s=2 * HOUR).boluses
    assert (early.key, early.duration_s) == (late.key, 2 * HOUR)
    assert (early.delivered_mu, late.delivered_mu) == (pytest.approx(1000, abs=50), 4000)


def test_an_old_pump_hides_an_extended_bolus_until_it_ends():
    bench = Bench("522")
    bench.pump.bolus(4000, keypad=True, duration_s=2 * HOUR)
    assert bench.read(after_s=HOUR).boluses == ()
    bench.pump.shift_clock(HOUR)
    give(bench, 500)
    bench.pump.shift_clock(MINUTE)
    bench.assert_true_to_the_pump(bench.read(after_s=HOUR))


@pytest.mark.parametrize(
    "fault",
    [
        *("asleep", "wrong-frequency", "cut-off-reply", "corrupt-reply", "foreign-packet", "nak-no-page"),
        *("lost-fragment", "repeated-fragment", "skipped-fragment", "bad-page-crc"),
    ],
)
def test_a_passing_fault_is_overcome_within_the_call(bench, fault):
    give(bench, 1000, 2500)
    bench.emulator.arm(fault, times=2)
    bench.assert_true_to_the_pump(bench.read())


@pytest.mark.parametrize("fault", ["bad-page-crc", "nak-no-page", "repeated-fragment", "skipped-fragment"])
def test_a_page_that_cannot_be_had_is_a_history_fault_while_it_lasts(bench, fault):
    give(bench, 1000)
    bench.emulator.arm(fault, math.inf)
    assert bench.read().history_fault
    bench.emulator.disarm()
    bench.assert_true_to_the_pump(bench.read())


@pytest.mark.parametrize(("age_s", "blocks"), [(9 * HOUR, True), (11 * HOUR, False)])
def test_a_bad_older_page_matters_while_its_insulin_could_act(bench, age_s, blocks):
    give(bench, 1000)
    bench.turn_page()
    bench.clock.advance(age_s)
    bench.restart()
    page_1 = encode_packet(Packet(SERIAL, Command.HISTORY, b"\x01\x01".ljust(65, b"\0")))
    bench.before_request = lambda request: page_1 in request and bench.emulator.arm("bad-page-crc")
    assert bool(bench.read().history_fault) == blocks


def test_one_false_denial_does_not_hide_an_older_page(bench):
    give(bench, 1000)
    bench.turn_page()
    bench.restart()
    page_1 = encode_packet(Packet(SERIAL, Command.HISTORY, b"\x01\x01".ljust(65, b"\0")))
    once_at(bench, page_1, lambda: bench.emulator.arm("nak-no-page"))
    bench.assert_true_to_the_pump(bench.read())


def test_an_unknown_record_blocks_until_what_it_hides_is_spent(bench):
    give(bench, 1000)
    bench.emulator.arm("unknown-record")
    state = bench.read(after_s=11 * HOUR)
    assert "unknown type" in state.history_fault
    assert len(state.boluses) == 1
    bench.turn_page()
    assert bench.read(after_s=9.9 * HOUR).history_fault
    assert bench.read(after_s=0.2 * HOUR).history_fault is None


@pytest.mark.parametrize("step_s", [-3 * HOUR, -90, 90, HOUR, 400 * DAY])
def test_ages_and_keys_outlast_a_change_of_the_clock(bench, step_s):
    give(bench, 4000)
    (before,) = bench.read().boluses
    bench.pump.shift_clock(step_s)
    give(bench, 1000)
    state = bench.read()
    bench.assert_true_to_the_pump(state)
    assert state.boluses[0].key == before.key
    assert state.clock_error_s == pytest.approx(step_s, abs=1)


def test_summer_time_begins():
    bench = Bench(start="2026-03-29T01:50+01:00")
    give(bench, 3000)
    state = bench.read()
    assert state.time_s - state.boluses[0].time_s == pytest.approx(20 * MINUTE, abs=2)
    assert state.clock_error_s == pytest.approx(-HOUR, abs=1)
    bench.pump.shift_clock(HOUR)
    state = bench.read()
    bench.assert_true_to_the_pump(state)
    assert abs(state.clock_error_s) <= 1


def test_the_hour_that_comes_twice_with_the_same_dose_at_the_same_second():
    bench = Bench(start="2026-10-25T02:30+02:00")
    give(bench, 3000, gap_s=10 * MINUTE)
    assert abs(bench.read().clock_error_s) <= 1
    assert bench.read(after_s=30 * MINUTE).clock_error_s == pytest.approx(HOUR, abs=1)
    bench.pump.shift_clock(-HOUR)
    bench.clock.advance(HOUR + 0.1 - bench.clock.monotonic_s())
    give(bench, 3000, gap_s=5 * MINUTE)
    state = bench.read()
    bench.assert_true_to_the_pump(state)
    assert abs(state.clock_error_s) <= 1


def test_a_bolus_listed_twice_around_a_clock_change_counts_once(bench):
    bench.emulator.arm("bolus-listed-twice")
    bench.bolus(1000)
    (running,) = bench.read().boluses
    bench.turn_page()
    state = bench.read(after_s=2 * MINUTE)
    bench.assert_true_to_the_pump(state)
    assert state.boluses[0].key == running.key


def test_two_like_boluses_close_around_a_clock_change_are_a_doubt(bench):
    give(bench, 1000, gap_s=MINUTE)
    bench.pump.shift_clock(-30)
    give(bench, 1000)
    state = bench.read()
    assert "listed twice" in state.history_fault
    assert len(state.boluses) == 2


def test_a_lost_clock_blocks_for_ten_hours_and_drops_no_bolus(bench):
    give(bench, 4000)
    right_s = bench.pump.status().pump_time_s
    bench.emulator.arm("clock-reset")
    lost_s = right_s - bench.pump.status().pump_time_s
    state = bench.read()
    assert state.alarm and state.history_fault and state.clock_error_s < -DAY
    bench.pump.clear_alarm()
    bench.pump.shift_clock(lost_s)
    state = bench.read(after_s=9.9 * HOUR)
    assert "reset" in state.history_fault
    assert state.boluses[0].time_s >= bench.pump.boluses()[0].time_s
    assert bench.read(after_s=0.2 * HOUR).history_fault is None


def test_a_clock_change_that_history_does_not_show_is_a_fault(bench):
    give(bench, 4000)
    bench.read()
    bench.emulator.arm("frozen-history")
    bench.emulator.arm("clock-change")
    assert "jumped" in bench.read().history_fault
    assert "jumped" in bench.read(after_s=HOUR).history_fault
    bench.emulator.disarm()
    bench.assert_true_to_the_pump(bench.read())


def test_what_happens_during_a_read_is_noticed(bench):
    once_at(bench, ASK_FOR_PAGE, lambda: bench.pump.shift_clock(HOUR))
    assert "while it was being read" in bench.read().history_fault
    assert bench.read().history_fault is None
    once_at(bench, ASK_FOR_PAGE, lambda: give(bench, 500, gap_s=MINUTE))
    assert bench.read().bolusing
    once_at(bench, ASK_FOR_PAGE, lambda: bench.emulator.arm("keypad-bolus"))
    assert bench.read().bolusing


def test_an_occlusion_stands_until_it_is_cleared(bench):
    bench.emulator.arm("late-bolus-record")
    bench.pump.occlude_after(2600)
    bench.bolus(4500)
    state = bench.read(after_s=30 * HOUR - DAY)
    assert (state.alarm, state.boluses[0].programmed_mu, state.boluses[0].delivered_mu) == (
        "no delivery",
        4500,
        2600,
    )
    bench.turn_page()
    assert bench.read(after_s=12 * HOUR).alarm == "no delivery"
    bench.pump.clear_alarm()
    assert bench.read().alarm is None


def test_a_change_of_reservoir(bench):
    bench.pump.raise_alarm(Alarm.EMPTY)
    assert bench.read().alarm == "empty reservoir"
    bench.pump.clear_alarm()
    bench.pump.rewind(180_000)
    assert bench.read().alarm == "rewinding or priming"
    bench.pump.prime(6700)
    state = bench.read()
    assert (state.alarm, state.boluses, len(state.rewinds_s)) == (None, (), 1)
    assert [prime.units for prime in state.primes] == [6.7]
    assert 173_200 <= state.reservoir_mu <= 173_300


def test_basal_as_it_really_ran(bench):
    began_s = bench.clock.now_s()
    for act in (
        lambda: bench.pump.set_temp_basal(7.0, HOUR),
        bench.pump.suspend,
        bench.pump.resume,
        lambda: bench.pump.set_temp_basal(0.5, HOUR),
        lambda: bench.pump.set_temp_basal(0, 0),
        lambda: bench.pump.set_temp_basal(2.0, HOUR / 2),
    ):
        act()
        bench.clock.advance(10 * MINUTE)

    def spans(state):
        assert state.history_fault is None
        return [
            (round((t.start_s - began_s) / 60), round((t.end_s - began_s) / 60), t.amount)
            for t in state.temp_basals
        ]

    assert spans(bench.read()) == [(0, 10, 7), (10, 20, 0), (20, 30, 7), (30, 40, 0.5), (50, 60, 2)]
    assert spans(bench.read(after_s=HOUR))[-1] == (50, 80, 2)
    bench.pump.suspend()
    assert bench.read().suspended


def test_a_temporary_rate_that_history_does_not_show_is_a_fault(bench):
    bench.emulator.arm("frozen-history")
    bench.pump.set_temp_basal(5.0, HOUR)
    assert "temporary basal" in bench.read().history_fault


@pytest.mark.parametrize("fault", ["out-of-range", "corrupt-reply", "foreign-packet"])
def test_a_silent_pump_costs_bounded_time_and_one_scan(bench, fault):
    bench.emulator.arm(fault, math.inf)
    for limit_s, scans in ((60, True), (25, False)):
        began_s = bench.clock.monotonic_s()
        bench.requests.clear()
        with pytest.raises(DeviceError, match="does not answer"):
            bench.read()
        assert bench.clock.monotonic_s() - began_s < limit_s
        assert (rfspy.set_frequency(916_300_000)[2] in bench.requests) == scans
    bench.emulator.disarm()
    assert bench.read().history_fault is None


def test_a_pump_that_is_both_asleep_and_far_off_frequency_is_found(bench):
    bench.emulator.arm("asleep")
    bench.emulator.arm("wrong-frequency")
    with pytest.raises(DeviceError):
        bench.read()
    assert bench.read(after_s=5 * MINUTE).history_fault is None
    assert "916.80 MHz" in bench.driver.describe()


def test_a_poor_link_ends_each_call_in_time_and_still_gets_through(bench):
    give(bench, *[100] * 1400, gap_s=MINUTE)
    bench.emulator.arm("lost-fragment", math.inf)
    bench.before_request = lambda request: bench.clock.advance(0.15)
    began_s = bench.clock.monotonic_s()
    with pytest.raises(DeviceError, match="too poor"):
        bench.read()
    assert bench.clock.monotonic_s() - began_s < 95
    bench.requests.clear()
    bench.assert_true_to_the_pump(bench.read())
    assert rfspy.set_frequency(916_300_000)[2] in bench.requests


def test_a_stick_left_in_the_middle_of_a_request_is_recovered(bench):
    bench.emulator.arm("port-closed")
    with pytest.raises(DeviceError, match="stick"):
        bench.read()
    assert bench.read().history_fault is None


def test_an_unplugged_stick(bench):
    bench.read()
    bench.link.unplug(after_writes=9)
    with pytest.raises(DeviceError, match="unplugged"):
        bench.read()
    bench.link.replug()
    assert bench.read().history_fault is None
    bench.link.unplug()
    bench.link.replug()
    assert bench.read().history_fault is None


ACTIONS = {
    "bolus": lambda bench, n: bench.pump.bolus(100 * (n % 50 + 1), keypad=True),
    "extended": lambda bench, n: bench.pump.bolus(100 * (n % 50 + 1), keypad=True, duration_s=HOUR),
    "clock": lambda bench, n: bench.pump.shift_clock((n - 50) * 97),
    "turn": lambda bench, n: bench.turn_page(),
    "read": lambda bench, n: bench.read(),
    "restart": lambda bench, n: bench.restart(),
}


@settings(max_examples=60)
@given(
    st.sampled_from(["522", "523"]),
    st.lists(
        st.tuples(st.sampled_from(sorted(ACTIONS)), st.integers(0, 100), st.integers(0, 3000)), max_size=15
    ),
)
def test_whatever_happens_a_believed_history_lacks_no_bolus_and_ages_none(model, steps):
    bench = Bench(model)
    for name, number, gap_s in steps:
        ACTIONS[name](bench, number)
        bench.clock.advance(gap_s)
    state = bench.read(after_s=HOUR)
    for real in bench.pump.boluses() if state.history_fault is None else ():
        if real.time_s > state.time_s - 9 * HOUR:
            like = [b for b in state.boluses if b.delivered_mu == real.delivered_mu]
            assert any(seen.time_s > real.time_s - 10 for seen in like)


@pytest.mark.parametrize(
    ("answer", "message"), [(b"", "does not answer"), (b"login: ", "garbled"), (b"\x01\x06\0", "garbled")]
)
def test_something_else_on_the_port_is_reported_at_once(answer, message):
    bench = Bench()
    bench.emulator.receive = lambda data: [Burst(answer)]
    with pytest.raises(DeviceError, match=f"stick on memory.*{message}"):
        bench.read()
    assert bench.clock.monotonic_s() < 2
