"""Headless Chromium, for the tests of every page."""

import os
import time

from selenium import webdriver
from selenium.common.exceptions import WebDriverException

from bolusd.daemon.errors import Failure
from tests.support import need_program

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1280,1000"
)


def open_browser(folder):
    """A context manager."""
    options = webdriver.ChromeOptions()
    options.binary_location = need_program("chromium", "chromium")
    for flag in (*FLAGS.split(), f"--user-data-dir={folder / 'browser'}"):
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(need_program("chromedriver", "chromium-driver")))


def be_a_phone(browser, width=360, height=740):
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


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
