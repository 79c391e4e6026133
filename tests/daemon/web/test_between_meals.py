"""The live forecast, follow-ups and the low guard, as the page shows them."""

import re

import pytest

from tests.daemon.dosing.examples import trained

BOTH = "follow_up = true\nlow_guard = true"
pytestmark = pytest.mark.parametrize("site", [{"extra": BOTH, "mg_dl": 240}], indirect=True)


@pytest.fixture
def modelled(site):
    site.on_loop(site.rig.controller.use_model, trained("response"))
    site.wait(60, step_min=5)
    return site


def forecast_end(site):
    """How far down the chart the live forecast's last point is, in percent."""
    points = re.search(r'class="forecast live".*?polyline points="(.*?)"', site.page(), re.S)[1]
    return float(points.rpartition(",")[2])


def test_the_forecast_follows_each_entry_and_goes_with_the_readings(modelled):
    before = forecast_end(modelled)
    modelled.post("log", insulin_u="10")
    assert forecast_end(modelled) > before + 10
    modelled.wait(15, running=False)
    assert 'class="forecast' not in modelled.page()


def test_a_follow_up_is_worded_as_one_and_wakes_nobody(modelled):
    for _ in range(12):
        if "Proposed follow-up, not yet given" not in modelled.text():
            modelled.wait(5, step_min=5)
    assert "Follow-up between meals, at" in modelled.text() and "habitual" not in modelled.text()
    assert 'class="alarm' not in modelled.page()
    assert "Cancelled: the follow-up was not given" in modelled.press("Cancel")


def test_pause_stops_both(modelled):
    assert "Low guard Watching" in modelled.text()
    text = modelled.press("Pause")
    assert "Follow-ups Paused" in text and "Low guard Paused" in text


def test_withheld_basal_shows_while_it_lasts_and_stays_on_the_chart(site):
    site.wait(5, mg_dl=65)
    assert "Basal stopped until 12:35" in site.text() and "Low guard Basal stopped" in site.text()
    for mg_dl in (75, 90, 105, 120):
        site.wait(5, mg_dl=mg_dl)
    assert "Basal stopped" not in site.text()
    ((start_s, end_s),) = site.rig.pump.withheld()
    width = re.search(r'class="withheld" x=".*?" width="(.*?)%"', site.page())[1]
    assert float(width) / 100 * 6 * 3600 == pytest.approx(end_s - start_s, abs=30)
