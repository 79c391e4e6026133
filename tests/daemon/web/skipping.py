"""`bolusd run` and the serial emulators as processes whose clocks a test can move on together.

No setting shortens the 15 min between two boluses, and none should. So both processes add the number in a
file to the system's clocks. Nothing else about the daemon is changed.

    python -m tests.daemon.web.skipping daemon|devices FOLDER
"""

import fcntl
import json
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bolusd.daemon.cli import main
from bolusd.daemon.loop.process import service


class SkippingClock:
    def __init__(self, folder):
        self._path = folder / "skipped-s"

    def now_s(self):
        return time.time() + self._skipped_s()

    def monotonic_s(self):
        return time.monotonic() + self._skipped_s()

    def skip(self, seconds):
        (new := self._path.with_suffix(".new")).write_text(str(self._skipped_s() + seconds))
        new.replace(self._path)

    @contextmanager
    def locked(self):
        """Time must not jump in the middle of a talk with a device."""
        with self._path.with_suffix(".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _skipped_s(self):
        return float(self._path.read_text()) if self._path.exists() else 0.0


def run_daemon(folder):
    clock = SkippingClock(folder)

    class Controller(service.Controller):
        def tick(self):
            with clock.locked():
                super().tick()

    service.SystemClock, service.Controller = lambda: clock, Controller
    main(["run", "--config", str(folder / "bolusd.toml")])


def run_devices(folder):
    """Each line of input is a JSON object, and is answered with the pump's own record of boluses."""
    from bolusd.hil.bench.stands import SerialStand
    from bolusd.hil.devices.pump import VirtualPump
    from bolusd.safety.records import Reading

    clock = SkippingClock(folder)
    pump, next_s, count, mg_dl = VirtualPump(clock), clock.now_s() - 3600, 0, 140
    with ExitStack() as stack:
        stand = SerialStand(stack, folder, pump, clock, speed=50)
        for asked in map(json.loads, sys.stdin):
            mg_dl = asked.get("mg_dl", mg_dl)
            while next_s <= clock.now_s():
                # A little higher now and then, so that the trace is never taken for a stuck sensor's.
                stand.show([Reading(next_s, mg_dl + 3 * (count % 6 == 5))])
                next_s, count = next_s + 300, count + 1
            if "block_after_mu" in asked:
                pump.occlude_after(asked["block_after_mu"])
            if asked.get("clear"):
                pump.clear_alarm()
                pump.resume()
            print(json.dumps([(b.programmed_mu, b.delivered_mu) for b in pump.boluses()]), flush=True)


if __name__ == "__main__":
    {"daemon": run_daemon, "devices": run_devices}[sys.argv[1]](Path(sys.argv[2]))
