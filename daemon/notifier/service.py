"""The notifier as a process. It only asks the daemon for its status, which no dose waits for."""

import logging
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from datetime import datetime

from bolusd.daemon.client import ask
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.notifier.couriers import Couriers
from bolusd.daemon.notifier.lookout import Lookout
from bolusd.daemon.notifier.outbox import Message
from bolusd.daemon.notifier.receivers import Receiver
from bolusd.daemon.settings import Settings
from bolusd.daemon.watchdog import notify

log = logging.getLogger(__name__)

POLL_S = 2.0


def run_notifier(settings: Settings, receivers: Sequence[Receiver], repeat_s: float) -> None:
    """Runs until SIGTERM or SIGINT."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    lookout = Lookout(settings, time.monotonic())
    with closing(Couriers(receivers, repeat_s)) as couriers:
        log.info("sending alarms to %s", ", ".join(receiver.name for receiver in receivers))
        notify("READY=1")
        while True:
            status = None
            with suppress(BadInput, Failure):
                status = ask(settings.socket, "status")
                ask(settings.socket, "notifier", note=couriers.fault() or "")
            time_of_day = f"{datetime.now(settings.zone):%H:%M}"
            couriers.update(*lookout.see(status, time.monotonic(), time_of_day), time_of_day)
            notify("WATCHDOG=1")
            time.sleep(POLL_S)


def send_test(receivers: Sequence[Receiver], who: str) -> None:
    message = Message(f"{who}: test", f"{who}: This is a test of bolusd's alarms. Nothing is wrong.", "info")
    faults = []
    for receiver in receivers:
        if cause := receiver.send(message):
            faults.append(f"to {receiver.name}, as {cause}")
        else:
            print(f"Sent a test message to {receiver.name}. See that it arrives, and that it can be heard.")
    if faults:
        raise Failure(
            f"the test message was not sent {'; nor '.join(faults)}. Check the URL and the network."
        )
