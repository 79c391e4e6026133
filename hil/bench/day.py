"""The daemon's controller, journal and serial drivers on pseudo-terminals, on a clock that the bench moves."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bolusd.daemon.dosing.model import Model, save_model
from bolusd.daemon.loop.process.devices import open_devices
from bolusd.daemon.settings import load_settings
from bolusd.hil.bench.folder import MODEL, write_settings
from bolusd.hil.bench.stands import SerialStand
from bolusd.hil.bench.wearer import Wearer
from bolusd.hil.clock import VirtualClock
from bolusd.hil.patients.patient import VirtualPatient
from bolusd.hil.stepped import SteppedDaemon
from bolusd.safety.records import MINUTE_S

SPEED = 1e5
# Between meals nothing waits on the daemon, and each turn costs a whole read of the pump.
TICK_EVERY_S = 20 * MINUTE_S


@dataclass(frozen=True, slots=True)
class SpedUpRig:
    clock: VirtualClock
    wearer: Wearer
    stand: SerialStand
    daemon: SteppedDaemon

    def live_until(self, time_s: float) -> None:
        while self.clock.now_s() < time_s:
            self.clock.advance(MINUTE_S)
            self.stand.show(self.wearer.live())
            if self.clock.monotonic_s() % TICK_EVERY_S == 0 or self.clock.now_s() >= time_s:
                self.daemon.turn()


@contextmanager
def sped_up_rig(folder: Path, patient: VirtualPatient, model: Model) -> Iterator[SpedUpRig]:
    clock = VirtualClock(patient.time_s)
    wearer = Wearer(patient, clock)
    save_model(model, folder / MODEL)
    with ExitStack() as stack:
        stand = SerialStand(stack, folder, wearer.pump, clock, speed=SPEED)
        stand.show(wearer.live())
        settings = load_settings(write_settings(folder, wearer, stand.tables))
        devices = stack.enter_context(open_devices(settings, clock))
        daemon = stack.enter_context(closing(SteppedDaemon(settings, clock, devices.cgm, devices.pump)))
        daemon.turn()
        yield SpedUpRig(clock, wearer, stand, daemon)
