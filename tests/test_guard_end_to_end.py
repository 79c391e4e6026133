import time
from contextlib import ExitStack

import pytest

from bolusd.hil.bench.stands import SerialStand
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.pump import VirtualPump
from bolusd.safety.records import Reading
from tests.drivers.medtronic.test_dosing import SkippingClock
from tests.hil.bench.processes import daemon, status, wait_for

SETTINGS = """
timezone = "UTC"
low_guard = true
basal_u_per_h = 1.0
limits = {max_bolus_u = 10, max_iob_u = 20}
calculator = {carb_ratio_g_per_u = 10, correction_mg_dl_per_u = 40}
cgm = {transport = "serial", port = "cgm"}
pump = {transport = "serial", port = "pump", serial = "123456"}
"""


def test_a_real_daemon_stops_the_basal_and_the_pump_restores_it_after_a_kill(tmp_path):
    clock, config = SkippingClock(), tmp_path / "bolusd.toml"
    clock.skipped = VirtualClock(0)
    config.write_text(SETTINGS)
    pump = VirtualPump(clock)
    with ExitStack() as stack:
        stand = SerialStand(stack, tmp_path, pump, clock, speed=100)
        stand.show([Reading(time.time() - 5 - 300 * age, 90 + 8 * age) for age in range(8, -1, -1)])
        stand.stick.arm("lost-basal-ack")
        process = stack.enter_context(daemon(config))
        wait_for(lambda: status(config)["low_guard"]["state"] == "stopped")
        process.kill()
        process.wait()
    before_u = pump.status().given_u
    clock.skipped.advance(3600)
    assert [end_s - start_s for start_s, end_s in pump.withheld()] == [1800]
    assert pump.status().given_u - before_u == pytest.approx(0.5, abs=0.05)
