"""Headless Chromium against the bench, the daemon and the page, each a process of its own."""

import signal
from contextlib import ExitStack

import pytest

from tests.daemon.web.benches import RealTimeBench, SkippingBench
from tests.daemon.web.browser import be_a_phone, open_browser, until

MARKUP = "<img src=x onerror=alert(1)><i id=planted>"
# Hears whatever is sent to the loudspeaker from now on.
LISTEN = """
    const connect = AudioNode.prototype.connect;
    AudioNode.prototype.connect = function (target) {
      connect.call(this, (window.ear ??= new AnalyserNode(this.context, { fftSize: 32768 })));
      return connect.call(this, target);
    };
"""


def is_sounding(bench):
    return bench.browser.execute_script("""
        const samples = new Float32Array(32768);
        window.ear?.getFloatTimeDomainData(samples);
        return samples.some((sample) => sample > 0.5);
    """)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with open_browser(tmp_path_factory.mktemp("web")) as browser:
        yield browser


@pytest.fixture(scope="module")
def running(tmp_path_factory, browser):
    with ExitStack() as stack:
        yield RealTimeBench(tmp_path_factory.mktemp("bench"), stack, browser)


@pytest.fixture
def bench(running):
    running.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    running.browser.delete_all_cookies()
    running.log_in()
    for proposal in running.ask("status")["proposals"]:
        running.ask("cancel", id=proposal["id"])
    return running


@pytest.fixture
def phone(tmp_path, browser):
    with ExitStack() as stack:
        bench = SkippingBench(tmp_path, stack, browser)
        be_a_phone(browser)
        bench.log_in()
        yield bench


def test_a_proposal_that_appears_under_the_finger_cannot_be_pressed_at_once(bench):
    bench.browser.execute_script("""
        window.states = {};
        new MutationObserver(() => {
          const button = document.querySelector(".proposal .primary");
          if (button) (states[button.id] ??= []).push(button.disabled);
          if (button?.disabled) button.click();
        }).observe(document.body, { subtree: true, childList: true, attributes: true });
    """)
    for carbs_g in (20, 45):
        proposal = bench.ask("meal", carbs_g=carbs_g, id=MARKUP)
        until(lambda: bench.find(f"#confirm-{proposal['id']}:enabled"))  # noqa: B023
        was_disabled = bench.browser.execute_script(f"return states['confirm-{proposal['id']}']")
        assert was_disabled[0] and False in was_disabled
    bench.see(f"meal {MARKUP}")
    bench.press("[action='/cancel'] button")
    bench.see("Cancelled: the meal of 45 g")
    assert bench.ask("status")["last_decision"]["confirmed_by"] is None
    assert not bench.count("img, #planted")


def test_a_meal_from_login_to_one_bolus(bench):
    bench.browser.get_log("browser")
    bench.announce("60,5", MARKUP)
    bench.see(f"Note: {MARKUP}", ".proposal")
    assert bench.count(".forecast.live") == 1
    bench.see(" left", "[data-expires]")
    assert bench.find(".forecast.if-given polygon").size["height"] > 10
    assert not bench.count("img, #planted")
    (proposal,) = bench.ask("status")["proposals"]
    assert proposal["carbs_g"] == 60.5 and bench.delivered_u() == []

    bench.press(".proposal .primary")
    bench.see("confirmed by anna (web)")
    for move in (bench.browser.refresh, bench.browser.back, bench.browser.forward):
        move()
    bench.see("confirmed by anna (web)")
    assert bench.delivered_u() == [proposal["dose_u"]]
    assert bench.browser.get_log("browser") == []  # no script error, and nothing that the policy blocks


def test_a_phone_needs_no_sideways_scrolling(bench):
    bench.ask("cancel", id=bench.ask("meal", carbs_g=0, note="w" * 300)["id"])
    be_a_phone(bench.browser, 320, 640)
    bench.see("w" * 10)
    width = bench.browser.execute_script("return document.documentElement.scrollWidth")
    assert width == 320


def test_every_lost_connection_shows(bench):
    bench.browser.execute_script(LISTEN)

    def see_lost(words):
        bench.see(words, "#lost")
        assert not bench.find("#lost button").is_displayed()
        assert "NO CONNECTION" in bench.browser.title and not bench.find("#announce-meal").is_enabled()

    bench.daemon.terminate()
    assert bench.daemon.wait(120) == 0
    see_lost("No connection to the daemon")
    bench.start_daemon()
    until(lambda: not bench.find("#lost").is_displayed())

    bench.web.send_signal(signal.SIGSTOP)  # like a network that drops packets and says nothing
    try:
        see_lost("the web server")
    finally:
        bench.web.send_signal(signal.SIGCONT)
    until(lambda: not bench.find("#lost").is_displayed())

    bench.web.terminate()
    assert bench.web.wait(120) == 0
    see_lost("No connection to the web server")
    bench.start_web()
    bench.see("You are logged out", "#lost")
    assert "Glucose" not in bench.browser.page_source
    until(lambda: is_sounding(bench))
    bench.find("#lost button").click()
    bench.see("Password")


def test_a_blocked_bolus_is_finished_from_the_page_and_adds_up_to_one_meal(phone):
    phone.tell_devices(block_after_mu=2000)
    phone.announce("60")  # in auto, with a double click
    phone.see("Giving 6 U", "#vitals")
    phone.browser.refresh()
    assert phone.find("#meal [name=carbs_g]").get_property("value") == ""
    assert phone.skip(5) == [[6000, 2000]]
    phone.see("Partly delivered\n2 of 6 U", "#decisions")
    phone.see("Pump alarm", "#alarms")
    phone.see("got only 2 U", ".wanting")
    phone.see("2 U", "#chart")
    assert not phone.count("[action='/confirm']")

    phone.tell_devices(clear=True)
    phone.skip(11)
    phone.see("Give 4 U to <i>P-07</i>", ".proposal")
    phone.press(".proposal .primary")
    phone.see("Giving 4 U", "#vitals")
    phone.skip(16)
    phone.see("has had 6 U\nDosed", "#meals")
    assert phone.tell_devices() == [[6000, 2000], [4000, 4000]]
    assert not phone.count(".proposal, .wanting, .alarm")
    assert [decision["confirmed_by"][:4] for decision in phone.ask("recent")["decisions"]] == ["anna", "auto"]


def test_on_a_phone_bad_input_keeps_what_was_typed_and_a_low_sounds_under_the_glucose(phone):
    phone.find("#records summary").click()
    phone.find("#records [name=note]").send_keys("half typed")
    phone.find("#meal [name=ago_min]").send_keys("300")
    phone.announce("45", "pasta")
    phone.see("Nothing was done: the time must be from 0 to 240 minutes ago", "#notice")
    typed = [f"#meal [name={name}]" for name in ("carbs_g", "ago_min", "note")] + ["#records [name=note]"]
    assert [phone.find(field).get_property("value") for field in typed] == [
        "45",
        "300",
        "pasta",
        "half typed",
    ]
    phone.find(typed[1]).clear()
    phone.find(typed[1]).send_keys("30")
    phone.press("#announce-meal")
    phone.see("Give 4.5 U", ".proposal")
    assert [phone.find(field).get_property("value") for field in typed] == ["", "", "", "half typed"]

    phone.find(".proposal summary").click()
    phone.find("[name=dose_u]").send_keys("3")
    phone.skip(1)  # the page around the field changes
    phone.see("1 min ago", "#glucose")
    phone.press("[id^=lower-]")
    phone.see("Giving 3 U", "#vitals")

    phone.browser.get("about:blank")  # as on opening it anew, so that the browser forgets the taps
    phone.browser.get(f"http://127.0.0.1:{phone.port}/")
    phone.browser.execute_script(LISTEN)
    assert phone.skip(5, mg_dl=50) == [[3000, 3000]]
    phone.see("Very low glucose", "#alarms")
    assert len(phone.ask("status")["alarms"]) > phone.count(".alarm") == 1
    assert phone.browser.title == "ALARM · <i>P-07</i> · bolusd" and not phone.count("i")
    phone.see("The browser has not allowed sound")
    assert not is_sounding(phone)
    phone.find("h1").click()
    until(lambda: is_sounding(phone) and not phone.find("#sound-blocked").is_displayed())
    for scrolled in (2000, 0):
        top = "scrollTo(0, arguments[0]); return document.querySelector('.glucose b').getBoundingClientRect().top"
        assert -10 < phone.browser.execute_script(top, scrolled) < 20

    phone.press(".alarm button")
    phone.see("Very low glucose, snoozed until")
    assert phone.ask("status")["alarms"] == []
    assert phone.browser.execute_script("return document.querySelector('[data-urgent]')") is None

    phone.find("#logout button").click()
    phone.see("Password")
    phone.browser.back()
    phone.see("Password")
