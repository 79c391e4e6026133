"""A thread for each receiver, so that one that is down or slow holds up no other."""

import logging
import threading
import time
from collections.abc import Sequence

from bolusd.daemon.notifier.outbox import Alarm, Outbox
from bolusd.daemon.notifier.receivers import Receiver

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 2.0, 30.0
# Apprise's time limits are for each read, so a service that trickles can hold a send for ever.
STUCK_S = 60.0


class Couriers:
    def __init__(self, receivers: Sequence[Receiver], repeat_s: float) -> None:
        self._couriers = [_Courier(receiver, Outbox(repeat_s)) for receiver in receivers]

    def update(self, alarms: Sequence[Alarm], contexts: dict[str, str], time_of_day: str) -> None:
        """Call it every few seconds, as it also sets off the reminders. It never waits for a send."""
        for courier in self._couriers:
            courier.update(alarms, contexts, time_of_day)

    def fault(self) -> str | None:
        faults = [f"to {c.receiver.name}, as {cause}" for c in self._couriers if (cause := c.fault())]
        if not faults:
            return None
        more = f", and to {len(faults) - 2} more" if len(faults) > 2 else ""
        return f"An alarm could not be sent {'; '.join(faults[:2])}{more}. It is being tried again."

    def close(self) -> None:
        for courier in self._couriers:
            courier.close()


class _Courier:
    def __init__(self, receiver: Receiver, outbox: Outbox) -> None:
        self.receiver, self._outbox = receiver, outbox
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._cause: str | None = None
        self._sending_since_s: float | None = None
        threading.Thread(target=self._run, name="courier", daemon=True).start()

    def update(self, alarms: Sequence[Alarm], contexts: dict[str, str], time_of_day: str) -> None:
        with self._changed:
            self._outbox.update(alarms, contexts, time_of_day)
            self._changed.notify()

    def fault(self) -> str | None:
        since_s = self._sending_since_s
        is_stuck = since_s is not None and time.monotonic() - since_s > STUCK_S
        return "it does not finish its answer" if is_stuck else self._cause

    def close(self) -> None:
        self._closed.set()
        with self._changed:
            self._changed.notify()

    def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            with self._changed:
                if self._closed.is_set():
                    return
                if (letter := self._outbox.next(time.monotonic())) is None:
                    self._cause = None  # a reminder that failed may since have been acknowledged
                    self._changed.wait()
                    continue
            self._sending_since_s = time.monotonic()
            before, self._cause = self._cause, self.receiver.send(letter.message)
            self._sending_since_s = None
            if self._cause is None:
                log.info("sent to %s: %s", self.receiver.name, letter.message.title)
                retry_s = FIRST_RETRY_S
                with self._changed:
                    self._outbox.sent(letter, time.monotonic())
            else:
                if self._cause != before:
                    log.error("not sent to %s, as %s; trying again", self.receiver.name, self._cause)
                self._closed.wait(retry_s)
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
