import re

import pytest

from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.hil.benchmark.footprint import add_scheduler
from bolusd.hil.benchmark.processes import BOLUSD, running
from tests.hil.bench.processes import devices
from tests.support import need_program


@pytest.mark.parametrize(("transport", "library"), [("serial", "serial"), ("mqtt", "paho")])
def test_a_daemon_that_has_dosed_has_imported_no_scipy_and_no_plotting(tmp_path, transport, library):
    if transport == "mqtt":
        need_program("mosquitto", "mosquitto")
    config, log = tmp_path / "bolusd.toml", tmp_path / "daemon.log"
    with devices(tmp_path, "--transport", transport):
        add_scheduler(config)
        socket = load_settings(config).socket
        with running(log, "-X", "importtime", *BOLUSD, "run", "--config", config) as daemon:
            daemon.wait_for_status(socket, ready=True)
            assert ask(socket, "confirm", id=ask(socket, "meal", carbs_g=50)["id"])["dose_u"] > 0
    packages = set(re.findall(r"(?m)^import time:.*\| +(\w+)", log.read_text()))
    assert {"numpy", "apscheduler", library} <= packages
    assert not packages & {"scipy", "matplotlib", "flask"}
