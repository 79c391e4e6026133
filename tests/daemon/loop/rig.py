"""The real controller, journal, serial drivers and emulators in one process, on a clock that the test moves."""

from datetime import datetime

from bolusd.daemon.daily import utc_offset_s
from bolusd.daemon.loop.controller.views import View, case_json
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.settings import load_settings
from bolusd.drivers.dexcom.cgm import DexcomCgm
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import MemoryLink, Wire
from bolusd.hil.devices.dexcom import DexcomReceiver
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.pump import VirtualPump
from bolusd.hil.stepped import SteppedDaemon

NOON_S = datetime.fromisoformat("2026-03-02T12:00+01:00").timestamp()
SETTINGS = """
mode = "{mode}"
timezone = "Europe/Paris"
basal_u_per_h = 1.0
{extra}
[limits]
max_bolus_u = 12
max_iob_u = 20
[calculator]
carb_ratio_g_per_u = 10
correction_mg_dl_per_u = 50
[cgm]
transport = "serial"
port = "cgm"
[pump]
transport = "serial"
port = "pump"
serial = "123456"
"""


class HostClock:
    """The daemon's clock, which can be wrong while the devices' stay right."""

    def __init__(self, true):
        self.error_s, self._true = 0, true

    def now_s(self):
        return self._true.now_s() + self.error_s

    def monotonic_s(self):
        return self._true.monotonic_s()


class Rig:
    def __init__(self, folder, mode="confirm", extra="", mg_dl=140, start_s=NOON_S):
        self.config = folder / "bolusd.toml"
        self.config.write_text(SETTINGS.format(mode=mode, extra=extra))
        self.settings = load_settings(self.config)
        self.clock = VirtualClock(start_s)
        self.host = HostClock(self.clock)
        self.pump = VirtualPump(self.clock, utc_offset_s=utc_offset_s(start_s, self.settings.zone))
        self.radio = MedtronicEmulator(self.pump, self.clock)
        self.receiver = DexcomReceiver(self.clock)
        self.cgm_link = MemoryLink(Wire(self.receiver), self.clock)
        self.pump_link = MemoryLink(Wire(self.radio), self.clock)
        self.mg_dl, self._readings, self._next_reading_s = mg_dl, 0, start_s
        self.journal = None
        self._sense()
        self.restart()

    def restart(self):
        if self.journal:
            self.journal.close()
        self.settings = load_settings(self.config)
        self.journal = Journal(self.settings.journal, create=True)
        self.driver = MedtronicPump(self.pump_link, "123456", "us", self.settings.zone, self.host)
        cgm = DexcomCgm(self.cgm_link, self.host)
        self.controller = SteppedDaemon(self.settings, self.host, cgm, self.driver, self.journal).controller
        self.controller.tick()

    def wait(self, minutes, mg_dl=None, step_min=1, running=True):
        self.mg_dl = mg_dl or self.mg_dl
        for _ in range(minutes // step_min):
            self.clock.advance(60 * step_min)
            self._sense()
            if running:
                self.controller.tick()

    def meal(self, carbs_g=50, meal_id=None):
        return case_json(self.controller.meal(carbs_g, meal_id, "tester"), self.settings)

    def confirm(self, decision):
        return case_json(self.controller.confirm(decision["id"], "tester"), self.settings)

    def status(self):
        self.controller.tick()
        return View.of(self.controller).status(self.host.now_s())

    def alarms(self):
        return {alarm["code"] for alarm in self.status()["alarms"]}

    def eaten_g(self):
        return [meal.carbs_g for meal in self.controller.snapshots.intake().food()[0]]

    def commanded_u(self):
        return [bolus.programmed_mu / 1000 for bolus in self.pump.boluses() if bolus.source.name == "REMOTE"]

    def _sense(self):
        while self._next_reading_s <= self.clock.now_s():
            # One reading in six is a little higher, so that the trace is never taken for a stuck sensor's.
            self._readings += 1
            self.receiver.record(
                self._next_reading_s, self.mg_dl + 3 * (self._readings % 6 == 0 and self.mg_dl > 39)
            )
            self._next_reading_s += 300


def codes(decision):
    return {reason["code"] for reason in decision["reasons"]}
