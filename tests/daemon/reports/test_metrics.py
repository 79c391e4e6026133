import statistics

import pytest

from bolusd.daemon.reports.metrics import LABELS, glucose_metrics, trace_metrics
from bolusd.safety.records import Reading

DAY_S = 86_400


def trace(start_s, end_s, period_s, mg_dl):
    return [Reading(time_s, mg_dl) for time_s in range(start_s, end_s, period_s)]


def test_each_edge_falls_on_the_side_that_the_consensus_gives():
    values = [53, 54, 69, 70, 180, 181, 250, 251, 120, 120]
    metrics = glucose_metrics(values)
    assert [metrics[key] for key in list(LABELS)[:5]] == pytest.approx([10, 30, 40, 30, 10])
    assert metrics["sd_mg_dl"] == pytest.approx(statistics.stdev(values))
    assert metrics["cv_pct"] == pytest.approx(100 * statistics.stdev(values) / statistics.mean(values))


def test_the_risk_index_weighs_each_band_and_stops_at_100():
    assert glucose_metrics([50, 60, 200, 300] + [120] * 96)["gri"] == pytest.approx(3.0 + 2.4 + 0.8 + 1.6)
    assert glucose_metrics([40])["gri"] == 100


@pytest.mark.parametrize(("mean_mg_dl", "gmi_pct"), [(100, 5.7), (150, 6.9), (250, 9.3)])
def test_gmi_matches_the_published_table(mean_mg_dl, gmi_pct):
    assert glucose_metrics([mean_mg_dl])["gmi_pct"] == pytest.approx(gmi_pct, abs=0.05)


def test_risk_is_100_at_the_ends_of_its_scale_and_is_shared_over_all_readings():
    metrics = glucose_metrics([0, 20, 600, 112.5])
    assert (metrics["lbgi"], metrics["hbgi"]) == pytest.approx((50, 25), abs=0.1)


@pytest.mark.parametrize("period_s", [60, 300, 900])
def test_a_whole_trace_is_all_present_at_any_period(period_s):
    metrics = trace_metrics(trace(0, DAY_S, period_s, 100), 0, DAY_S)
    assert metrics["present_pct"] == pytest.approx(100)
    assert set(metrics) == set(LABELS)


def test_gaps_and_error_codes_are_missing_but_markers_count():
    readings = trace(0, 21_600, 300, 39) + trace(21_600, 43_200, 300, 5) + trace(64_800, DAY_S, 300, 401)
    metrics = trace_metrics(readings, 0, DAY_S)
    assert [metrics[key] for key in ("present_pct", "under_54_pct", "over_250_pct")] == pytest.approx(
        [50] * 3
    )


def test_one_reading_in_ten_lost_is_a_tenth_missing():
    readings = [reading for reading in trace(0, 90_000, 300, 100) if reading.time_s % 3000 != 1500]
    assert trace_metrics(readings, 0, 90_000)["present_pct"] == pytest.approx(90)


def test_copies_and_a_change_of_sensor_carry_no_extra_weight():
    low, high = trace(0, 43_200, 300, 60), trace(43_200, DAY_S, 900, 200)
    metrics = trace_metrics(high + low + low + trace(7, 43_200, 300, 61), 0, DAY_S)
    assert (metrics["under_70_pct"], metrics["present_pct"]) == pytest.approx((50, 100), abs=0.5)


def test_no_reading_gives_no_figures_and_one_reading_gives_little():
    assert trace_metrics([Reading(-1, 100), Reading(5, 1), Reading(DAY_S, 100)], 0, DAY_S) is None
    assert trace_metrics([Reading(5, 100)], 0, DAY_S)["present_pct"] < 1.1
