"""The rehearsal of docs/night.md in Chromium: mosquitto, six daemons and the ward, each a real process."""

import re
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from selenium.webdriver.common.by import By

from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.drivers.mqtt.link import Link
from bolusd.hil.devices.broker import Broker
from tests.daemon.notifier.receiver import Receiver
from tests.daemon.ward.statuses import status
from tests.daemon.web.browser import open_browser, until
from tests.support import bolusd, need_program

MARKUP = "<i id=planted><img src=x>"


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    need_program("mosquitto", "mosquitto")
    folder = tmp_path_factory.mktemp("night")
    with ExitStack() as stack:
        receiver = stack.enter_context(Receiver())
        (folder / "urls").write_text(receiver.url)
        command = [
            sys.executable,
            "-m",
            "bolusd.hil.cli",
            "ward",
            "--dir",
            folder,
            "--urls-file",
            folder / "urls",
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        bench = stack.enter_context(subprocess.Popen(command, **pipes))
        stack.callback(bench.terminate)
        browser = stack.enter_context(open_browser(folder))
        url, password = re.match(r"Open (\S+) .* (\w+)$", bench.stdout.readline()).groups()

        def log_in():
            until(lambda: browser.find_element(By.NAME, "user")).send_keys("nurse")
            browser.find_element(By.NAME, "password").send_keys(f"{password}\n")

        def cards():
            return browser.execute_script(
                "return [...document.querySelectorAll('article')].map(c => c.innerText)"
            )

        browser.get(url)
        assert "P0" not in browser.page_source
        log_in()
        until(lambda: len(browser.find_elements(By.CSS_SELECTOR, ".card.live")) == 6)
        yield SimpleNamespace(
            folder=folder,
            receiver=receiver,
            browser=browser,
            cards=cards,
            log_in=log_in,
            type=lambda line: print(line, file=bench.stdin, flush=True),
        )
    assert bench.returncode == 0


def told(night, start, words):
    return until(lambda: any(title.startswith(start) and words in title for title in night.receiver.titles()))


def test_a_low_and_a_dead_rig_rise_to_the_top_and_are_sent(night):
    browser, socket = night.browser, night.folder / "rig3" / "control.sock"
    assert sorted(card[:3] for card in night.cards()) == [f"P0{n}" for n in range(1, 7)]
    assert "ALARM" not in browser.title
    night.type("low 3")
    # A meal makes the daemon read its sensor now, and not within the minute.
    until(lambda: ask(socket, "meal", carbs_g=0) and ask(socket, "status")["glucose"]["mg_dl"] < 54)
    until(lambda: night.cards()[0].startswith("P03") and "Very low glucose" in night.cards()[0])
    until(lambda: "ALARM" in browser.title)
    told(night, "P03 (rig3) URGENT", "very low glucose")

    night.type("kill 5")
    until(lambda: night.cards()[1].startswith("P05") and "Rig silent" in night.cards()[1])
    assert browser.find_elements(By.CSS_SELECTOR, "#rig-rig5 .glucose.old")
    told(night, "P05 (rig5) URGENT", "rig silent")

    until(lambda: browser.find_element(By.CSS_SELECTOR, "#rig-rig5 button").click() or True)
    for alarm in ask(socket, "status")["alarms"]:
        ask(socket, "acknowledge", id=alarm["code"])
    until(lambda: "ALARM" not in browser.title)
    assert night.cards()[0].startswith("P03")
    night.type("start 5")
    told(night, "P05 (rig5) ended", "rig silent")


def test_a_card_leads_to_its_rigs_own_page(night):
    browser, ward = night.browser, night.browser.current_window_handle
    until(lambda: browser.find_element(By.LINK_TEXT, "P02").click() or True)
    browser.switch_to.window(until(lambda: set(browser.window_handles) - {ward}).pop())
    try:
        night.log_in()
        until(lambda: "Insulin on board" in browser.page_source)
        assert browser.current_url.endswith(
            f":{load_settings(night.folder / 'rig2' / 'bolusd.toml').web.port}/"
        )
    finally:
        browser.close()
        browser.switch_to.window(ward)


def test_markup_from_a_rig_stays_text(night):
    night.type("kill 6")
    until(lambda: "silent" in night.browser.find_element(By.ID, "rig-rig6").get_attribute("class"))
    with closing(Link(load_settings(night.folder / "rig6" / "bolusd.toml").mqtt)) as link:
        link.start()
        link.sync(60)
        alarm = {"code": MARKUP, "message": MARKUP, "since": MARKUP}
        payload = status(
            time.time(), participant=MARKUP, pump={"state": "<i id=planted>"}, acknowledged_alarms=[alarm]
        )
        link.publish("bolusd/rig6/status", payload)
        until(lambda: any(card.count(MARKUP) == 3 for card in night.cards()))
    assert not night.browser.find_elements(By.CSS_SELECTOR, "#planted, img")


def test_a_login_that_ends_empties_the_page_and_says_so(night):
    assert bolusd("ward", "--remove-user", "nurse", "--config", night.folder / "ward.toml").returncode == 0
    until(lambda: "This login has ended" in night.browser.find_element(By.ID, "lost").text)
    assert (night.cards(), "NO CONNECTION" in night.browser.title) == ([], True)


def test_the_wards_credential_reads_status_and_writes_nothing(tmp_path):
    need_program("mosquitto", "mosquitto")
    with Broker(tmp_path) as broker, ExitStack() as stack:
        heard = []
        links = [Link(broker.settings(role)) for role in ("ward", "daemon", "pump", "carer")]
        for link in links:
            link.watch(
                "#", lambda topic, payload, _, to=link.settings.username: heard.append((to, topic, payload))
            )
            stack.enter_context(closing(link)).start()
            link.sync(60)
        for sender, payload in zip(links, (b"ward", b"daemon"), strict=False):
            for topic in ("pump/bolus", "pump/basal", "meal", "cgm", "online", "status"):
                sender.publish(f"bolusd/rig1/{topic}", payload)
                sender.sync(60)
        for link in links:
            link.sync(60)
    assert {payload for _, _, payload in heard} == {b"daemon"}
    assert [topic for to, topic, _ in heard if to == "ward"] == ["bolusd/rig1/online", "bolusd/rig1/status"]
