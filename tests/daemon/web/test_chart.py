from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.web.chart import lay_out

NOW = "2026-03-02T12:00:00+01:00"
NOW_S = datetime.fromisoformat(NOW).timestamp()


FORECAST = {"minutes": [90], "mean_mg_dl": [125], "sd_mg_dl": [55 / 1.645]}


def chart(units="mg/dL", zone="Europe/Paris", forecast=None, proposals=(), **recent):
    status = {"time": NOW, "units": units, "logged": [], "forecast": forecast, "proposals": proposals}
    empty = {"readings": [], "boluses": [], "meals": [], "withheld": []}
    return lay_out(empty | recent, status, ZoneInfo(zone))


def test_readings_sit_on_their_grid_line_in_either_unit_and_error_codes_are_left_out():
    readings = [{"time_s": NOW_S - 5400, "mg_dl": 180}, {"time_s": NOW_S, "mg_dl": 5}]
    for units, label in (("mg/dL", "180"), ("mmol/L", "10")):
        laid_out = chart(units, readings=readings)
        (reading,) = laid_out["readings"]
        assert reading.x == 25
        assert reading.y == pytest.approx(next(m.y for m in laid_out["grid"] if m.text == label), abs=0.1)


def test_the_band_is_the_90_percent_band():
    laid_out = chart(forecast={**FORECAST, "time": NOW})
    y_of_180, y_of_70 = laid_out["range"]
    assert laid_out["forecasts"]["live"][0] == f"75.0,{y_of_70} 75.0,{y_of_180}"


def test_a_proposals_forecast_is_drawn_only_while_it_can_be_confirmed():
    proposal = {"time": NOW, "forecast": FORECAST}
    assert list(chart(proposals=[{**proposal, "blocked": False}])["forecasts"]) == ["if-given"]
    assert chart(proposals=[{**proposal, "blocked": True}])["forecasts"] == {}


def test_withheld_basal_is_cut_to_the_chart():
    spans_h = ((-5, -4.5), (-3.2, -2.7), (0, 0.3))
    stops = [{"start_s": NOW_S + 3600 * start, "end_s": NOW_S + 3600 * end} for start, end in spans_h]
    assert chart(withheld=stops)["withheld"] == [(0, 5), (50, 55)]


def test_close_doses_share_their_total():
    boluses = [
        {"time_s": NOW_S - ago_s, "units": u} for ago_s, u in ((0, 0.2), (600, 0.1), (7200, 4), (20000, 9))
    ]
    assert [mark.text for mark in chart(boluses=boluses)["doses"]] == ["4 U", "0.3 U", ""]


def test_hours_are_local():
    assert chart(zone="Asia/Kathmandu")["hours"][0] == (4.17, 0, "14:00")
