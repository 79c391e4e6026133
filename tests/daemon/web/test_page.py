import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.loop.controller.views import View
from bolusd.daemon.settings_change import SettingsFile

MARKUP = '"><img src=x>{{7*7}}'
in_auto = pytest.mark.parametrize("site", [{"mode": "auto"}], indirect=True)


def test_shows_the_state(site):
    site.wait(12)
    text = site.text()
    for words in (
        "140 mg/dL →",
        "Steady · 2 min ago",
        "Insulin on board 0.0 U",
        "Pump Normal",
        "Dosing Ready",
        "Battery 83%",
        "Follow-ups Off",
        "Low guard Off",
    ):
        assert words in text


@pytest.mark.parametrize("site", [{"extra": 'units = "mmol/L"'}], indirect=True)
def test_shows_and_takes_mmol(site):
    assert "7.8 mmol/L" in site.text() and "Meter (mmol/L)" in site.text()
    assert "Logged: meter 6.5 mmol/L" in site.post("log", meter="6,5")
    assert site.on_loop(site.rig.status)["logged"][0]["meter_mg_dl"] == 117.1
    assert "◆ Meter" in site.text()
    assert "mg/dL" not in site.post("log", meter="120")  # refused, with the bounds
    site.wait(5, mg_dl=49)
    text = site.post("meal", carbs_g="50")
    assert "under 3.0 mmol/L" in text and "under 3.9 mmol/L" in text and "mg/dL" not in text


@pytest.mark.parametrize(("mg_dl", "shown"), [(39, "LOW"), (401, "HIGH"), (5, "Error")])
def test_a_marker_is_never_shown_as_a_number(site, mg_dl, shown):
    site.wait(5, mg_dl=mg_dl)
    assert f"{shown} No trend" in site.text()


def test_a_hung_loop_shows_as_old_data(site, monkeypatch):
    last = site.on_loop(View.of, site.rig.controller)
    monkeypatch.setattr(View, "of", lambda _: last)  # the daemon answers from its loop's last view
    site.wait(33, running=False)
    text = site.text()
    for words in ("Old reading: 33 min ago", "Pump Silent", "May be more: pump not read", "Dosing Held"):
        assert words in text
    assert "The daemon is stuck" in text and "data-urgent" in site.page()


def test_a_stopped_daemon_shows_and_so_does_its_return(site):
    form = site.form("meal")
    site.daemon.close()
    assert site.client.get("/live").status_code == 503
    text = site.post("meal", form, carbs_g="50")
    assert "No connection to the daemon" in text and "Failed: the daemon is not running" in text
    assert "mg/dL" not in text
    site.start_daemon()
    assert site.client.get("/live").status_code == 200


def test_a_confirmed_meal_doses_once_and_names_who(site):
    assert "Proposed dose, not yet given 5 U" in site.post("meal", carbs_g="50")
    assert site.rig.commanded_u() == []
    form = site.form("confirm")
    site.log_in("ben")
    form["csrf"] = site.form("pause")["csrf"]
    site.post("confirm", form)
    assert "5 U was sent to the pump" in site.post("confirm", form)
    site.wait(10)
    text = site.text()
    assert "Delivered 5 U" in text and "by anna (web)" in text and "confirmed by ben (web)" in text
    assert "▲ 50 g" in text and "▼ 5 U" in text
    assert site.rig.commanded_u() == [5]


def test_the_button_of_a_withdrawn_proposal_does_not_confirm_the_next(site):
    site.post("meal", carbs_g="20")
    old = site.form("confirm")
    site.post("cancel")
    site.post("meal", carbs_g="90")
    assert "Cancelled: the meal of" in site.post("confirm", old)
    assert site.rig.commanded_u() == []


def test_an_expired_proposal_gives_nothing(site):
    site.post("meal", carbs_g="50")
    form = site.form("confirm")
    site.wait(6)
    assert "Expired: the meal of" in site.post("confirm", form)
    assert site.rig.commanded_u() == []


@in_auto
def test_in_auto_one_form_doses_once_even_across_a_restart(site):
    assert "the dose goes to the pump at once" in site.text()
    form = site.form("meal")
    with ThreadPoolExecutor(4) as clicks:
        list(clicks.map(lambda _: site.client.post("/meal", data={**form, "carbs_g": "50"}), range(4)))
    assert "only the first counted" in site.text()
    site.wait(70, step_min=5)  # past every other rule that would stop a second dose
    site.restart_web()
    site.log_in()
    site.post("meal", form, carbs_g="50", csrf=site.form("pause")["csrf"])
    assert site.rig.commanded_u() == [5]
    site.wait(60, step_min=5)
    site.post("meal", carbs_g="90")
    assert len(site.rig.commanded_u()) == 2


@pytest.mark.parametrize("site", [{"mode": "advise"}], indirect=True)
def test_advice_has_no_button(site):
    assert "Advice only: 5 U" in site.post("meal", carbs_g="50")
    assert "/confirm" not in site.page()


@in_auto
def test_doubtful_amounts_never_reach_the_daemon(site):
    for carbs_g in ("", " ", "1,000", "1_5", "1e2", "-5", "nan", "4 5", "4,5,0", "٤٥", "9" * 400, "{x}"):
        assert "Nothing was done" in site.post("meal", carbs_g=carbs_g)
    assert "Nothing was done" in site.post("meal", carbs_g="50", uncounted="on")
    assert "Nothing was done" in site.post("meal", carbs_g="50", once="")
    assert "meal" not in site.asked
    assert "Nothing was done" in site.post("meal", carbs_g="251")
    assert site.rig.commanded_u() == []


def test_a_decimal_comma_and_an_uncounted_meal(site):
    assert "Meal, 14.5 g" in site.post("meal", carbs_g=" 14,5 ")
    assert "Meal, not counted" in site.post("meal", uncounted="on", another="on")


def test_pause_refuses_a_meal_until_resumed(site):
    assert "Dosing Paused" in site.post("pause")
    text = site.post("meal", carbs_g="50")
    assert "Refused: the meal of 50 g at 12:00 got no insulin." in text and "paused by anna (web)" in text
    assert text.count("Allow it again with “Resume”") == 2  # as what holds dosing, and in the list
    assert "Dosing Ready" in site.post("resume")


def test_one_low_is_one_card_and_its_snooze_lapses(site):
    for mg_dl in (120, 95, 72, 50):
        site.wait(5, mg_dl=mg_dl)
    assert site.on_loop(site.rig.alarms) >= {"low_glucose", "very_low_glucose"}
    assert site.page().count("data-urgent") == site.text().count("Acknowledge") == 1
    assert "Very low glucose , snoozed until 12:35 by anna (web)" in site.press("Acknowledge")
    assert "data-urgent" not in site.page() and not site.on_loop(site.rig.alarms)
    site.wait(16)
    assert "data-urgent" in site.page()


def test_a_card_acknowledges_only_the_alarms_that_it_showed(site):
    site.wait(5, mg_dl=60)
    form = site.form("acknowledge")
    site.wait(5, mg_dl=50)
    site.post("acknowledge", form)
    assert site.on_loop(site.rig.alarms) == {"very_low_glucose"} and "data-urgent" in site.page()
    site.wait(10, mg_dl=120)
    assert "Nothing was done: that alarm has ended" in site.post("acknowledge", form)


def test_a_bolus_under_way_is_no_fault_and_the_wait_after_it_says_when_it_ends(site):
    site.post("meal", carbs_g="50")
    text = site.post("confirm")
    assert "Dosing Giving 5 U No other bolus before 12:15" in text and "has had up to 5 U Being given" in text
    assert "Held" not in text and "Do not repeat" not in text
    site.wait(8)
    assert "Dosing Waiting until 12:15" in site.text()


@in_auto
def test_the_command_line_too_tells_a_bolus_under_way_from_one_in_doubt(site, capsys):
    def dosing():
        assert main(["status", "--config", str(site.rig.config)]) == 0
        return re.search("Dosing +(.*?);", capsys.readouterr().out)[1]

    site.post("meal", carbs_g="50")
    assert dosing() == "a bolus is under way"
    site.wait(8)
    assert dosing() == "waiting after a bolus"
    site.wait(180, step_min=5)
    site.rig.radio.arm("frozen-history")
    site.post("meal", carbs_g="50")
    site.wait(20)
    assert dosing() == "blocked"


def test_a_hold_says_when_it_ends(site):
    site.rig.host.error_s = 70
    site.wait(1)
    assert "Dosing Held until 12:07" in site.text()


@pytest.mark.parametrize("state", ["ok", "failing", "silent"])
def test_a_notifier_in_trouble_is_warned_of(site, monkeypatch, state):
    status, notifier = View.status, {"state": state, "message": "<b>news"}
    monkeypatch.setattr(View, "status", lambda *given: status(*given) | {"notifier": notifier})
    assert ("<b>news" in site.text()) == (state != "ok")


@pytest.mark.parametrize(("max_bolus_u", "dosing"), [(3, "Held"), (13, "Ready")])
def test_changed_settings_are_warned_of_once(site, max_bolus_u, dosing):
    rig = site.rig
    rig.controller.monitor.look_at_settings = SettingsFile(rig.config, rig.settings).change
    rig.config.write_text(rig.config.read_text().replace("max_bolus_u = 12", f"max_bolus_u = {max_bolus_u}"))
    site.wait(1)
    assert site.text().count("changed in limits.max_bolus_u") == 1 and f"Dosing {dosing}" in site.text()


def test_a_low_battery_shows(site):
    site.rig.radio.arm("low-battery")
    site.wait(30, step_min=5)
    assert "Battery low" in site.text()


def test_a_pen_dose_sent_twice_counts_once(site):
    form = site.form("log")
    site.post("log", form, insulin_u="2,5")
    assert "Insulin on board 2.5 U" in site.post("log", form, insulin_u="2,5")


@in_auto
def test_a_doubtful_bolus_is_settled(site):
    site.rig.radio.arm("frozen-history")
    site.post("meal", carbs_g="50")
    site.wait(20)
    assert "Uncertain delivery since" in site.text() and "has had up to 5 U Uncertain" in site.text()
    assert "Dosing Held" in site.text()
    assert "Settled: 5" in site.post("settle", insulin_u="5")


@pytest.mark.parametrize("site", [{"extra": f"participant = '{MARKUP}'"}], indirect=True)
def test_markup_stays_text(site):
    markup = MARKUP
    assert site.text().count(markup) == 2  # in the tab, and at the top
    site.on_loop(site.rig.controller.meal, 30, markup, markup, markup)
    site.post("log", note=markup)
    assert f"Give 3 U to {markup}" in site.text() and site.text().count(f"Note: {markup}") == 3
    assert "<img" not in site.page() + site.client.get("/live").text
    assert markup in site.post("confirm", id=markup).partition("there is no decision")[2][:40]
    assert "marked as not eaten" in site.press("Not eaten")
    assert "<img" not in site.page()
