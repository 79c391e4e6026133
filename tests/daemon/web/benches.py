"""Serial emulators, the daemon and the page, each a process of its own, and a browser at the page."""

import json
import shutil
import socket
import subprocess
import sys
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.by import By

from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.hil.ports import free_ports
from tests.daemon.loop.rig import SETTINGS
from tests.daemon.web.browser import until
from tests.daemon.web.site import PASSWORD
from tests.daemon.web.skipping import SkippingClock

ROOT = Path(__file__).parents[3]


class Bench:
    def __init__(self, folder, stack, browser):
        self.folder, self.config, self.browser, self._stack = folder, folder / "bolusd.toml", browser, stack
        settings = self.start_devices()
        (self.port,) = free_ports(1)
        self.config.write_text(f"{settings}\n[web]\nport = {self.port}\n")
        shutil.copy(ROOT / "tests/fixtures/web-users-1.json", folder / "web-users.json")
        self.start_web()
        self.start_daemon()

    def start(self, module, *words, **options):
        command = [sys.executable, "-m", module, *map(str, words)]
        process = self._stack.enter_context(subprocess.Popen(command, cwd=ROOT, **options))
        self._stack.callback(process.terminate)
        return process

    def start_web(self):
        self.web = self.start("bolusd.daemon.cli", "web", "--config", self.config)

    def ask(self, command, **arguments):
        return ask(load_settings(self.config).socket, command, **arguments)

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def count(self, selector):
        return len(self.browser.find_elements(By.CSS_SELECTOR, selector))

    def see(self, words, selector="body"):
        until(lambda: words in self.find(selector).text)

    def log_in(self):
        until(lambda: socket.create_connection(("127.0.0.1", self.port))).close()
        until(lambda: self.ask("status")["ready"])
        self.browser.get(f"http://127.0.0.1:{self.port}/")
        assert "Glucose" not in self.browser.page_source
        self.find("[name=user]").send_keys("anna")
        self.find("[name=password]").send_keys(PASSWORD + "\n")
        self.see("Insulin on board")

    def press(self, selector):
        """With a double click, which must count once."""

        def ready():
            button = self.find(f"{selector}:enabled")
            self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", button)
            return button

        webdriver.ActionChains(self.browser, duration=0).double_click(until(ready)).perform()

    def announce(self, carbs_g, note=""):
        self.find("#meal [name=carbs_g]").send_keys(carbs_g)
        self.find("#meal [name=note]").send_keys(note)
        self.press("#announce-meal")


class RealTimeBench(Bench):
    """`bolusd-hil devices` and `bolusd run`, as a user starts them."""

    def start_devices(self):
        devices = self.start("bolusd.hil.cli", "devices", "--dir", self.folder, stdout=subprocess.PIPE)
        assert b"ready\n" in iter(devices.stdout.readline, b"")
        return self.config.read_text()

    def start_daemon(self):
        self.daemon = self.start("bolusd.daemon.cli", "run", "--config", self.config)

    def delivered_u(self):
        lines = (self.folder / "delivered.jsonl").read_text().splitlines()
        return [json.loads(line)["programmed_u"] for line in lines]


class SkippingBench(Bench):
    """In `auto`, at 10 g to the unit."""

    def start_devices(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._devices = self.start("tests.daemon.web.skipping", "devices", self.folder, **pipes)
        self.tell_devices()
        settings = SETTINGS.format(mode="auto", extra='participant = "<i>P-07</i>"')
        return settings.replace("Europe/Paris", "UTC").replace('\nport = "', f'\nport = "{self.folder}/')

    def start_daemon(self):
        self.start("tests.daemon.web.skipping", "daemon", self.folder)

    def tell_devices(self, **asked):
        """Returns each bolus in the pump's own record, as programmed and as delivered, in mU."""
        print(json.dumps(asked), file=self._devices.stdin, flush=True)
        return json.loads(self._devices.stdout.readline())

    def skip(self, minutes, **asked):
        clock = SkippingClock(self.folder)
        with clock.locked():
            clock.skip(60 * minutes)
            return self.tell_devices(**asked)
