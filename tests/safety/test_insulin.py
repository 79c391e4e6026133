import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.safety.insulin import basal_above, fraction_left, insulin_on_board_u, rate_at, round_down_mu
from bolusd.safety.records import BasalRate, Dose, StepBand
from tests.safety.cases import FINE, LIMITS, NOW, ago


def test_the_curve_agrees_with_oref0(shared):
    reference = json.loads((shared / "reference" / "oref0-iob.json").read_text())
    cases = [case for case in reference["cases"] if case["inputs"]["curve"] != "bilinear"]
    assert len(cases) >= 8
    for case in cases:
        peak_min, duration_min = case["inputs"]["peak_min"], case["inputs"]["dia_hours"] * 60
        for point in case["points"]:
            assert fraction_left(point["t_min"], peak_min, duration_min) == pytest.approx(
                point["iob_u"], abs=1e-9
            )
    stacked = reference["stacked_case"]
    for point in stacked["points"]:
        doses = [
            Dose(b["t_min"] * 60, b["units"])
            for b in stacked["inputs"]["boluses"]
            if b["t_min"] <= point["t_min"]
        ]
        assert insulin_on_board_u(doses, point["t_min"] * 60, LIMITS) == pytest.approx(
            point["iob_u"], abs=5e-4
        )


@pytest.mark.parametrize(
    ("age_min", "peak_min", "left"),
    [
        (-60, 75, 1),
        (0, 75, 1),
        (60, 75, 0.7793),
        (240, 75, 0.0727),
        (120, 55, 0.3144),
        (360, 75, 0),
        (1e9, 75, 0),
    ],
)
def test_published_points(age_min, peak_min, left):
    limits = replace(LIMITS, insulin_peak_min=peak_min)
    assert insulin_on_board_u([Dose(ago(age_min), 2)], NOW, limits) == pytest.approx(2 * left, abs=1e-4)


def test_nothing_at_all_is_left_at_the_end():
    assert [fraction_left(360, peak_min, 360) for peak_min in (35, 55, 75, 100, 120)] == [0] * 5


@given(st.floats(-100, 700), st.floats(0, 100), st.floats(35, 120), st.floats(300, 600))
def test_insulin_only_wears_off(age_min, later_min, peak_min, duration_min):
    earlier, later = (fraction_left(age, peak_min, duration_min) for age in (age_min, age_min + later_min))
    assert -1e-9 <= later <= earlier + 1e-9 <= 1 + 2e-9


def test_an_extended_dose_is_sliced_and_its_future_counts_in_full():
    assert insulin_on_board_u([Dose(NOW, 3, 7200)], NOW, LIMITS) == pytest.approx(3)
    slices = [Dose(ago(minutes), 1) for minutes in (56, 52, 48)]
    assert insulin_on_board_u([Dose(ago(60), 3, 720)], NOW, LIMITS) == pytest.approx(
        insulin_on_board_u(slices, NOW, LIMITS)
    )


def test_a_negative_dose_takes_nothing_off():
    assert insulin_on_board_u([Dose(NOW, 0.5), Dose(NOW, -3)], NOW, LIMITS) == pytest.approx(0.5)


def test_only_basal_above_the_schedule_counts():
    rates = [BasalRate(ago(500), 2), BasalRate(ago(90), 0), BasalRate(ago(60), 1.5), BasalRate(ago(-30), 9)]
    schedule = [BasalRate(ago(600), 1), BasalRate(ago(30), 1.5), BasalRate(ago(15), 0.5)]
    assert basal_above(rates, schedule, ago(120), NOW) == (
        Dose(ago(120), 0.5, 1800),
        Dose(ago(60), 0.25, 1800),
        Dose(ago(15), 0.25, 900),
    )
    assert [rate_at(rates, time_s) for time_s in (ago(501), ago(500), ago(90))] == [0, 2, 0]


@pytest.mark.parametrize(
    ("units", "dose_mu"),
    [
        (-1, 0),
        (0.024, 0),
        (0.999, 975),
        (1, 1000),
        (1.475, 1450),
        (2.3, 2300),
        (8.2, 8200),
        (2.2999, 2250),
        (10.25, 10_200),
        (99, 25_000),
    ],
)
def test_rounding_is_down_to_the_pumps_step(units, dose_mu):
    assert round_down_mu(units, FINE) == dose_mu


def test_a_band_includes_its_top():
    assert round_down_mu(0.975, (StepBand(975, 25), StepBand(9000, 100))) == 975


def test_an_extended_dose_is_cut_into_slices_of_under_five_minutes():
    slices = [Dose(ago(60 - 2.5), 1), Dose(ago(60 - 5), 1)]
    whole_u = insulin_on_board_u([Dose(ago(60), 2, 300)], NOW, LIMITS)
    assert whole_u == pytest.approx(insulin_on_board_u(slices, NOW, LIMITS), abs=1e-9)
