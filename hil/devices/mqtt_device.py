"""What the emulated MQTT devices share: a link to a broker, and faults to arm."""

import threading
from collections.abc import Callable
from typing import ClassVar, Self

from bolusd.daemon.errors import BadInput, Failure
from bolusd.drivers.device import DeviceError
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.settings import BrokerSettings

SYNC_S = 10.0

Action = Callable[[], object]


def mishaps(noun: str) -> tuple[str, ...]:
    """The names of the faults that `carry` can bring on one kind of message."""
    return tuple(f"{what}-{noun}" for what in ("lost", "duplicated", "delayed", "reordered"))


class MqttDevice:
    FAULTS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: BrokerSettings, role: str, retry_s: float) -> None:
        try:
            self.link = Link(settings, role, retry_s)
        except ValueError as error:
            raise BadInput(str(error)) from None
        self._lock = threading.RLock()
        self._armed: dict[str, float] = {}
        self._held: dict[str, list[Action]] = {}  # by the fault that holds them

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        self.link.start()
        try:
            self.link.sync(SYNC_S)
        except DeviceError as error:
            self.close()
            raise Failure(str(error)) from None

    def close(self) -> None:
        self.link.close()

    def arm(self, name: str, count: float = 1) -> None:
        """Make a fault strike at its next `count` chances; `math.inf` for every one."""
        if name not in self.FAULTS:
            raise BadInput(f"there is no fault {name!r} here; choose from {', '.join(self.FAULTS)}")
        with self._lock:
            self._armed[name] = count

    def disarm(self) -> None:
        """A message that is already held up still arrives."""
        with self._lock:
            self._armed.clear()

    def _strikes(self, name: str) -> bool:
        if self._armed.get(name, 0) < 1:
            return False
        self._armed[name] -= 1
        return True

    def _carry(self, noun: str, deliver: Action, at_risk: bool = True) -> None:
        """A delayed message arrives just before the next one, and a reordered one just after it."""
        lost, duplicated, delayed, reordered = mishaps(noun)
        before, after = self._held.pop(delayed, []), self._held.pop(reordered, [])
        fault = next((name for name in mishaps(noun) if at_risk and self._strikes(name)), "")
        if fault in (delayed, reordered):
            self._held[fault] = [deliver]
        copies = {lost: 0, duplicated: 2, delayed: 0, reordered: 0}.get(fault, 1)
        for action in (*before, *[deliver] * copies, *after):
            action()
