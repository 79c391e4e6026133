"""Headless Chromium against the bench, the daemon and the page, each a process of its own."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest
from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver.common.by import By

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure
from bolusd.daemon.settings import load_settings
from tests.daemon.web.site import PASSWORD
from tests.support import bolusd, need_program

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1280,1000"
)
MARKUP = "<img src=x onerror=alert(1)><i id=planted>"


def until(condition):
    deadline_s = time.monotonic() + 120
    while True:
        try:
            if result := condition():
                return result
        except (WebDriverException, Failure, OSError):  # a page or a process is on its way
            if time.monotonic() > deadline_s:
                raise
        assert time.monotonic() < deadline_s
        time.sleep(0.1)


class Bench:
    def __init__(self, folder, stack, browser, mode):
        self.folder, self.config, self.browser, self._stack = folder, folder / "bolusd.toml", browser, stack
        devices = self.start("hil", "devices", "--dir", folder, stdout=subprocess.PIPE)
        assert b"ready\n" in iter(devices.stdout.readline, b"")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        settings = self.config.read_text().replace('mode = "confirm"', f'mode = "{mode}"')
        self.config.write_text(f"{settings}\n[web]\nport = {self.port}\n")
        assert bolusd("web", "--add-user", "anna", "--config", self.config, input=PASSWORD).returncode == 0
        self.start_daemon()
        self.start_web()

    def start(self, package, *words, **options):
        command = [sys.executable, "-m", f"bolusd.{package}.cli", *map(str, words)]
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(process.terminate)
        return process

    def start_daemon(self):
        self.daemon = self.start("daemon", "run", "--config", self.config)
        until(lambda: self.ask("status")["ready"])

    def start_web(self):
        self.web = self.start("daemon", "web", "--config", self.config)
        until(lambda: socket.create_connection(("127.0.0.1", self.port))).close()

    def ask(self, command, **arguments):
        return ask(load_settings(self.config).socket, command, **arguments)

    def delivered_u(self):
        path = self.folder / "delivered.jsonl"
        return (
            [json.loads(line)["programmed_u"] for line in path.read_text().splitlines()]
            if path.exists()
            else []
        )

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def see(self, words, selector="body"):
        until(lambda: words in self.find(selector).text)

    def log_in(self):
        self.browser.get(f"http://127.0.0.1:{self.port}/")
        assert "Glucose" not in self.browser.page_source
        self.find("[name=user]").send_keys("anna")
        self.find("[name=password]").send_keys(PASSWORD + "\n")
        self.see("Insulin on board")

    def double_click(self, selector):
        button = until(lambda: self.find(f"{selector}:enabled"))
        webdriver.ActionChains(self.browser).double_click(button).perform()

    def announce(self, carbs_g, note=""):
        self.find("#meal [name=carbs_g]").send_keys(carbs_g)
        self.find("#meal [name=note]").send_keys(note)
        self.double_click("#announce-meal")


@contextmanager
def open_bench(folder, mode):
    options = webdriver.ChromeOptions()
    options.binary_location = need_program("chromium", "chromium")
    for flag in (*FLAGS.split(), f"--user-data-dir={folder / 'browser'}"):
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    service = webdriver.ChromeService(need_program("chromedriver", "chromium-driver"))
    with ExitStack() as stack:
        yield Bench(folder / "bench", stack, stack.enter_context(webdriver.Chrome(options, service)), mode)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with open_bench(tmp_path_factory.mktemp("web"), "confirm") as bench:
        yield bench


@pytest.fixture
def bench(running):
    for proposal in running.ask("status")["proposals"]:
        running.ask("cancel", id=proposal["id"])
    running.browser.delete_all_cookies()
    running.log_in()
    return running


def test_a_proposal_that_appears_under_the_finger_cannot_be_pressed_at_once(bench):
    bench.browser.execute_script("""
        window.states = {};
        new MutationObserver(() => {
          const button = document.querySelector("[action='/confirm'] button");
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
    bench.find("[action='/cancel'] button").click()
    bench.see("Cancelled: the meal of 45 g")
    assert bench.ask("status")["last_decision"]["confirmed_by"] is None
    assert not bench.browser.find_elements(By.CSS_SELECTOR, "img, #planted")


def test_a_meal_from_login_to_one_bolus(bench):
    bench.browser.get_log("browser")
    bench.announce("60,5", MARKUP)
    bench.see(f"Note: {MARKUP}", ".proposal")
    bench.see(" left", "[data-expires]")
    assert bench.find(".forecast polygon").size["height"] > 10
    assert not bench.browser.find_elements(By.CSS_SELECTOR, "img, #planted")
    (proposal,) = bench.ask("status")["proposals"]
    assert proposal["carbs_g"] == 60.5 and bench.delivered_u() == []

    bench.double_click("[action='/confirm'] button")
    bench.see("confirmed by anna (web)")
    for move in (bench.browser.refresh, bench.browser.back, bench.browser.forward):
        move()
    bench.see("confirmed by anna (web)")
    assert bench.delivered_u() == [proposal["dose_u"]]
    assert bench.browser.get_log("browser") == []  # no script error, and nothing that the policy blocks


def test_a_phone_needs_no_sideways_scrolling(bench):
    bench.ask("cancel", id=bench.ask("meal", carbs_g=0, note="w" * 300)["id"])
    size = {"width": 320, "height": 640, "deviceScaleFactor": 1, "mobile": True}
    bench.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    bench.see("w" * 10)
    width = bench.browser.execute_script("return document.documentElement.scrollWidth")
    bench.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width == 320


def test_every_lost_connection_shows(bench):
    def see_lost(words):
        bench.see(words, "#lost")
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
    bench.see("Password")
    assert "Glucose" not in bench.browser.page_source


def test_in_auto_a_double_click_reload_or_back_doses_once_and_logout_hides_all(tmp_path):
    with open_bench(tmp_path, "auto") as bench:
        bench.log_in()
        bench.announce("60")
        bench.see("confirmed by auto")
        bench.browser.refresh()
        bench.browser.back()
        until(lambda: bench.find("#meal [name=carbs_g]").get_property("value") == "")
        assert len(bench.ask("recent")["decisions"]) == len(bench.delivered_u()) == 1

        bench.find("[action='/logout'] button").click()
        bench.see("Password")
        bench.browser.back()
        bench.see("Password")
