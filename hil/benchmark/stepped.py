"""The daemon's own service as a process, on a clock that its standard input moves.

Each line is `TIME ACTION`. It gets one turn of the loop, and then a line in reply.
"""

import logging
import signal
import sys
from pathlib import Path

from bolusd.daemon.loop.process.inbox import Inbox
from bolusd.daemon.loop.process.relearning import Relearner
from bolusd.daemon.loop.process.service import Service
from bolusd.daemon.settings import load_settings
from bolusd.drivers.medtronic import pump
from bolusd.hil.clock import VirtualClock

TICK, REQUEST, RELEARN = "tick", "request", "relearn"
REQUEST_WITHIN_S = 60.0


class SteppedService(Service):
    _clock: VirtualClock

    def _turn(self, relearner: Relearner) -> None:
        print(flush=True)
        if not (line := sys.stdin.readline()):
            self._inbox.close()
            return
        time_s, action = line.split()
        self._clock.advance(float(time_s) - self._clock.now_s())
        self._idle_s = REQUEST_WITHIN_S if action == REQUEST else 0
        if action == RELEARN:  # the scheduler keeps to the real clock
            relearner.start()
        super()._turn(relearner)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it stops in good order when its input ends
    pump.ESCAPE_PAUSE_S = 0  # it would pass in real time
    logging.basicConfig(level=logging.INFO)
    SteppedService(load_settings(Path(sys.argv[1])), VirtualClock(float(sys.argv[2])), Inbox()).open_and_run()
