from datetime import datetime
from zoneinfo import ZoneInfo

from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import MemoryLink, Wire
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.pump import COARSE_STEPS, FINE_STEPS, VirtualPump
from tests.support import approval_for

SERIAL = "123456"
ZONE = ZoneInfo("Europe/Berlin")
MINUTE, HOUR, DAY = 60, 3600, 86_400


class Bench:
    """The driver and the emulator, joined in memory, with every request kept."""

    def __init__(self, model="523", start="2026-01-12T08:00+01:00", region="us", first_step_s=None):
        began = datetime.fromisoformat(start)
        self.clock = VirtualClock(began.timestamp())
        steps = FINE_STEPS if int(model) % 100 >= 23 else COARSE_STEPS
        self.pump = VirtualPump(
            self.clock, SERIAL, steps=steps, utc_offset_s=began.utcoffset().total_seconds()
        )
        self.emulator = MedtronicEmulator(
            self.pump, self.clock, model=model, region=region, first_step_s=first_step_s
        )
        self.requests = []
        self.before_request = lambda request: None
        self.link = MemoryLink(Wire(self), self.clock)
        self.region = region
        self.restart()

    def receive(self, data):
        self.requests.append(data)
        self.before_request(data)
        return self.emulator.receive(data)

    def restart(self):
        self.driver = MedtronicPump(self.link, SERIAL, self.region, ZONE, self.clock)

    def read(self, after_s=0):
        self.clock.advance(after_s)
        return self.driver.read(self.clock.now_s() - DAY)

    def approval(self, dose_mu=2000):
        return approval_for(dose_mu, SERIAL, self.clock.now_s())

    def bolus(self, dose_mu=2000):
        return self.driver.bolus(self.approval(dose_mu))

    def turn_page(self):
        self.emulator.arm("page-roll-over")
        self.read()

    def assert_true_to_the_pump(self, state):
        truth = [bolus for bolus in self.pump.boluses() if bolus.time_s >= state.time_s - DAY]
        assert state.history_fault is None
        assert [(b.programmed_mu, b.delivered_mu) for b in state.boluses] == [
            (b.programmed_mu, b.delivered_mu) for b in truth
        ]
        assert all(
            abs(seen.time_s - real.time_s) < 3 for seen, real in zip(state.boluses, truth, strict=True)
        )
        assert len({bolus.key for bolus in state.boluses}) == len(truth)
