from dataclasses import replace

import pytest

from bolusd.safety.glucose import allows_second_offer, read_trace
from bolusd.safety.reasons import Rule
from bolusd.safety.records import Dose, Reading
from tests.safety.cases import LIMITS, NOW, ago, judge, outcome, snapshot, trace

FULL, HABITUAL = (6000, []), 5000


def result(readings, **changes):
    return outcome(judge(snapshot(readings), **changes))


@pytest.mark.parametrize(
    ("mg_dl", "expected"),
    [
        (70, FULL),
        (69.9, (0, ["low_glucose"])),
        (39, (0, ["low_glucose"])),
        *((code, (0, ["sensor_error"])) for code in (0, 5, 10, 12, 38)),
        (400, FULL),
        (401, (HABITUAL, ["high_marker"])),
    ],
)
def test_the_newest_value(mg_dl, expected):
    assert result(trace(mg_dl)) == expected


def test_the_low_limit_can_be_raised():
    verdict = judge(snapshot(trace(79)), limits=replace(LIMITS, low_mg_dl=80))
    assert (verdict.dose_mu, verdict.reasons) == (0, (Rule.LOW_GLUCOSE.reason(80),))


@pytest.mark.parametrize(
    "readings",
    [
        trace(120, 39),
        trace(120, 39)[::-1],
        [Reading(NOW, 60), Reading(NOW, 120)],
        [Reading(NOW, 120), Reading(NOW, 60)],
        [Reading(ago(1), 60), Reading(ago(-4), 120)],
        [Reading(ago(-1), 60), Reading(ago(-4), 120)],
        [Reading(ago(1), 120), Reading(ago(-4), 60)],
    ],
)
def test_no_other_reading_hides_a_low(readings):
    assert result(readings) == (0, ["low_glucose"])


def test_of_two_readings_at_one_time_the_lower_is_the_newest():
    assert read_trace([Reading(NOW, 110), Reading(NOW, 120)], NOW, LIMITS).newest.mg_dl == 110


def test_age():
    assert result([Reading(ago(12), 150)]) == FULL
    assert judge(snapshot([Reading(ago(12, 1), 150)])).reasons == (Rule.STALE_GLUCOSE.reason(12),)
    assert result([Reading(ago(13), 60)]) == (0, ["low_glucose", "stale_glucose"])
    assert result([]) == (0, ["no_glucose"])


def test_a_future_reading_is_set_aside():
    assert result([Reading(ago(-5), 150)]) == FULL
    assert result([Reading(ago(-5, -1), 150)]) == (0, ["no_glucose", "future_reading"])
    assert result([*trace(90), Reading(ago(-720), 401)]) == (6000, ["future_reading"])


def test_no_reading_gives_an_empty_trace():
    found = read_trace([], NOW, LIMITS)
    assert (found.newest, found.trend_mg_dl_per_min, found.doubts, found.needs_person) == (
        None,
        None,
        (),
        False,
    )


@pytest.mark.parametrize(
    ("readings", "falling"),
    [
        (trace(109, 99), True),
        (trace(108.9, 99), False),
        (trace(110, 100), False),
        (trace(100, 100, 100, 90), True),
        (trace(125, 95, every_min=15), True),
        (trace(133, 99, every_min=17), True),
        (trace(139, 99, every_min=17.1), False),
        (trace(107, 99, every_min=4), True),
        (trace(107, 99, every_min=3.9), False),
    ],
)
def test_falling_fast_allows_no_correction_and_needs_a_person(readings, falling):
    verdict = judge(snapshot(readings))
    assert outcome(verdict) == ((HABITUAL, ["falling_fast"]) if falling else FULL)
    assert verdict.needs_person is falling


@pytest.mark.parametrize(
    ("earlier", "low"),
    [
        (Reading(ago(30), 69), True),
        (Reading(ago(30, 1), 69), False),
        (Reading(ago(5), 70), False),
        (Reading(ago(5), 5), True),
    ],
)
def test_a_recent_low_allows_no_correction_and_needs_a_person(earlier, low):
    verdict = judge(snapshot([Reading(ago(50), 85), Reading(ago(25), 85), earlier, *trace(80)]))
    assert outcome(verdict) == ((HABITUAL, ["recent_low"]) if low else FULL)
    assert verdict.needs_person is low


@pytest.mark.parametrize(
    ("readings", "flat"),
    [
        (trace(*[289, 291] * 5), True),
        (trace(*[289, 291.1] * 5), False),
        (trace(*[290] * 9), False),
        (trace(280, *[290] * 10), True),
        (trace(*[290] * 12, every_min=4), True),
        (trace(*[290] * 12, every_min=3.99), False),
        (trace(*[290] * 4, every_min=17), True),
        (trace(*[290] * 4, every_min=17.1), False),
    ],
)
def test_a_flat_trace_allows_no_correction(readings, flat):
    verdict = judge(snapshot(readings))
    assert outcome(verdict) == ((HABITUAL, ["flat_trace"]) if flat else FULL)
    assert not verdict.needs_person


@pytest.mark.parametrize(
    ("readings", "jumps"),
    [
        (trace(260, 300), False),
        (trace(260, 301), True),
        (trace(301, 260), True),
        (trace(120, 150), False),
        (trace(119, 150), True),
        (trace(150, 119), False),
        (trace(260, 300, every_min=1), False),
        (trace(260, 301, every_min=1), True),
        (trace(180, 300, every_min=15), False),
        (trace(179, 300, every_min=15), True),
        (trace(110, 220, 222, 224, 226), True),
        (trace(110, 220, 222, 224, 226, 228), False),
        (trace(401, 200), True),
    ],
)
def test_a_jumping_trace_allows_no_correction(readings, jumps):
    assert result(readings) == ((HABITUAL, ["jumping_trace"]) if jumps else FULL)


def test_a_step_from_low_is_a_jump_and_one_from_an_error_code_is_not():
    assert result(trace(39, 150))[1] == ["recent_low", "jumping_trace"]
    assert result(trace(38, 150))[1] == ["recent_low"]


@pytest.mark.parametrize(("seconds", "jumps"), [(0, True), (1, False)])
def test_a_jump_counts_for_20_minutes(seconds, jumps):
    readings = [Reading(ago(20, seconds), 100), *trace(200, 200, 205, 200)]
    assert result(readings) == ((HABITUAL, ["jumping_trace"]) if jumps else FULL)


@pytest.mark.parametrize(
    ("readings", "wanted_u", "expected"),
    [
        (trace(90, 200), 6, (3000, ["jumping_trace", "iob_subtracted"])),
        (trace(90, 200), 3.05, (3000, ["jumping_trace", "iob_subtracted"])),
        (trace(90, 200), 3, (3000, ["jumping_trace"])),
        (trace(*[290] * 10), 6, (3000, ["flat_trace", "iob_subtracted"])),
        (trace(401), 6, (3000, ["high_marker", "iob_subtracted"])),
        (trace(69, 80), 6, (HABITUAL, ["recent_low"])),
    ],
)
def test_a_forecast_from_a_suspect_trace_cannot_cancel_insulin_on_board(readings, wanted_u, expected):
    verdict = judge(snapshot(readings, boluses=(Dose(NOW, 2),)), wanted_u=wanted_u)
    assert outcome(verdict) == expected
    assert ("2.00 U" in verdict.reasons[-1].message) is ("iob_subtracted" in expected[1])


def test_no_trace_has_no_findings():
    found = read_trace((), NOW, LIMITS)
    assert (found.doubts, found.needs_person, found.may_be_false) == ((), False, False)


def test_a_doubt_never_raises_a_dose_to_the_habit():
    assert result(trace(401), wanted_u=2)[0] == 2000


def test_copies_and_markers_stay_out_of_the_trend():
    readings = trace(130, 120, 110)
    copies = [Reading(reading.time_s - 2, reading.mg_dl) for reading in readings]
    assert read_trace([*copies, *readings], NOW, LIMITS).trend_mg_dl_per_min == pytest.approx(-2, abs=0.01)
    assert read_trace(trace(39, 401, 100, 105), NOW, LIMITS).trend_mg_dl_per_min == 1
    assert read_trace(trace(100, 120, 110), NOW, LIMITS).trend_mg_dl_per_min == 1
    assert read_trace(trace(390, 401), NOW, LIMITS).trend_mg_dl_per_min is None


@pytest.mark.parametrize(
    ("readings", "allowed"),
    [
        (trace(90, 90), True),
        (trace(85, 89.9), False),
        (trace(96, 95), False),
        (trace(95), False),
        (trace(400), False),
        (trace(390, 401), True),
        ([Reading(ago(20), 95), Reading(ago(15), 99)], False),
        ([], False),
    ],
)
def test_a_second_offer_waits_for_glucose_that_is_up_and_not_falling(readings, allowed):
    assert allows_second_offer(read_trace(readings, NOW, LIMITS)) is allowed


def test_a_fast_sensor_cannot_hide_a_jump_in_small_steps():
    assert result(trace(260, 268, 276, 284, 292, 300, every_min=1)) == FULL
    assert result(trace(260, 268, 276, 284, 292, 301, every_min=1)) == (HABITUAL, ["jumping_trace"])


@pytest.mark.parametrize(
    ("minutes", "errors", "after_gap"),
    [
        ((150, 30, 15, 0), (), False),
        ((150, 29.99, 15, 0), (), True),
        ((45, 15, 0), (), False),
        ((45.01, 15, 0), (), True),
        ((10, 5, 0), (), True),
        ((80, 60, 40, 20, 0), (40, 60), True),
    ],
)
def test_after_a_gap_there_is_no_correction_until_half_an_hour_of_readings_has_come(
    minutes, errors, after_gap
):
    found = read_trace([Reading(ago(m), 5 if m in errors else 150 + m / 5) for m in minutes], NOW, LIMITS)
    assert (found.doubts, found.may_be_false) == ((Rule.SENSOR_GAP.reason(),) if after_gap else (), after_gap)


def test_glucose_ahead_is_at_most_60_more():
    assert read_trace(trace(145, 160), NOW, LIMITS).ahead_mg_dl == 220


def test_a_low_counts_even_if_every_reading_is_dated_a_little_ahead():
    assert read_trace([Reading(ago(-1), 60)], NOW, LIMITS).refusals == (Rule.LOW_GLUCOSE.reason(70),)


def test_low_is_a_reading_and_no_gap():
    assert Rule.SENSOR_GAP.reason() not in read_trace(trace(39, 39, every_min=30), NOW, LIMITS).doubts


@pytest.mark.parametrize(("noisy_s", "doubted"), [(ago(5), True), (ago(5, 1), False)])
def test_a_noisy_sensor_allows_no_correction(noisy_s, doubted):
    readings = [Reading(noisy_s, 240, noisy=True), Reading(NOW, 240)]
    assert result(readings) == ((HABITUAL, ["noisy_sensor"]) if doubted else FULL)


@pytest.mark.parametrize(
    ("sensor", "meter", "doubted"),
    [(240, 200, False), (240.1, 200, True), (100, 80, False), (100.1, 80, True), (100, 200, False)],
)
def test_a_sensor_far_above_the_meter_allows_no_correction(sensor, meter, doubted):
    readings = [Reading(ago(10), sensor - 1), Reading(ago(5), sensor), Reading(NOW, sensor - 1)]
    verdict = judge(snapshot(readings, meters=(Reading(ago(6), meter),)))
    assert outcome(verdict) == ((HABITUAL, ["meter_disagrees"]) if doubted else FULL)


@pytest.mark.parametrize(("seconds", "doubted"), [(0, True), (1, False)])
def test_a_meters_doubt_lasts_two_hours_whatever_a_later_one_says(seconds, doubted):
    meters = (Reading(ago(120, seconds), 100), Reading(NOW, 150))
    assert outcome(judge(snapshot(meters=meters))) == ((HABITUAL, ["meter_disagrees"]) if doubted else FULL)


@pytest.mark.parametrize(
    ("meter", "expected"),
    [
        (Reading(ago(15), 69), (0, ["low_glucose"])),
        (Reading(ago(15), 70), FULL),
        (Reading(ago(15, 1), 69), (HABITUAL, ["recent_low"])),
        (Reading(ago(30, 1), 69), FULL),
    ],
)
def test_a_low_meter_value_counts_as_a_low_reading(meter, expected):
    assert outcome(judge(snapshot(trace(85), meters=(meter,)))) == expected


def test_a_meter_never_lifts_a_refusal():
    assert outcome(judge(snapshot(trace(60), meters=trace(120)))) == (0, ["low_glucose"])
    assert not read_trace((), NOW, LIMITS).is_fresh
