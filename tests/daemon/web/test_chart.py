from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.web.chart import lay_out

NOW = "2026-03-02T12:00:00+01:00"
NOW_S = datetime.fromisoformat(NOW).timestamp()


def chart(units="mg/dL", zone="Europe/Paris", **recent):
    empty = {"readings": [], "boluses": [], "meals": [], "decisions": []}
    return lay_out(empty | recent, NOW_S, units, ZoneInfo(zone))


def decision(status, delivered_u=None):
    forecast = {"minutes": [90], "mean_mg_dl": [125], "sd_mg_dl": [55 / 1.645]}
    return {"status": status, "time": NOW, "dose_u": 5, "delivered_u": delivered_u, "forecast": forecast}


def test_readings_sit_on_their_grid_line_in_either_unit_and_error_codes_are_left_out():
    readings = [{"time_s": NOW_S - 5400, "mg_dl": 180}, {"time_s": NOW_S, "mg_dl": 5}]
    for units, label in (("mg/dL", "180"), ("mmol/L", "10")):
        laid_out = chart(units, readings=readings)
        (reading,) = laid_out["readings"]
        assert reading.x == 25
        assert reading.y == pytest.approx(next(m.y for m in laid_out["grid"] if m.text == label), abs=0.1)


def test_the_band_is_the_90_percent_band():
    laid_out = chart(decisions=[decision("proposed")])
    y_of_180, y_of_70 = laid_out["range"]
    assert laid_out["band"] == f"75.0,{y_of_70} 75.0,{y_of_180}"


def test_a_forecast_is_drawn_only_while_its_dose_stands():
    for gone in (decision("cancelled"), decision("not_delivered", 0), decision("delivered", 2)):
        assert chart(decisions=[gone])["band"] == ""
    assert chart(decisions=[decision("uncertain"), decision("delivered", 5)])["band"] == ""
    assert chart(decisions=[decision("refused"), decision("delivered", 5)])["band"]


def test_close_doses_share_their_total():
    boluses = [
        {"time_s": NOW_S - ago_s, "units": u} for ago_s, u in ((0, 0.2), (600, 0.1), (7200, 4), (20000, 9))
    ]
    assert [mark.text for mark in chart(boluses=boluses)["doses"]] == ["4 U", "0.3 U", ""]


def test_hours_are_local():
    assert chart(zone="Asia/Kathmandu")["hours"][0] == (4.17, 0, "14:00")
