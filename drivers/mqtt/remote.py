"""Meals in; decisions, status and alarms out."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError
from bolusd.drivers.mqtt.fields import MAX_PAYLOAD_BYTES, encode
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.meal_codec import MealMessage, decode_meal

MAX_BACKLOG = 50
MAX_HEARD = 256

log = logging.getLogger(__name__)


class Remote:
    """With no `on_meal`, meals are not even subscribed to. It runs on the link's thread, so only enqueues."""

    def __init__(
        self,
        link: Link,
        clock: Clock,
        on_meal: Callable[[MealMessage], object] | None = None,
        participant: str | None = None,
    ) -> None:
        self._link = link
        self._clock = clock
        self._on_meal = on_meal
        self._whose = {"participant": participant} if participant else {}
        self._heard: deque[MealMessage] = deque(maxlen=MAX_HEARD)
        self._lock = threading.Lock()  # guards the two below, and keeps messages in order
        self._backlog: deque[tuple[str, bytes]] = deque(maxlen=MAX_BACKLOG)
        self._status: bytes | None = None
        link.will = (link.settings.topic("online"), encode(online=False))
        link.on_ready.append(self._greet)
        if on_meal is not None:
            link.subscribe(link.settings.topic("meal"), self._receive)

    def publish(self, kind: str, message: Mapping[str, object]) -> None:
        """Send a `decision`, `status` or `alarm`. Never waits or raises: dosing must not hang on a report."""
        try:
            # Stamped, because it may wait out an outage or be retained.
            payload = encode(**{"sent": self._clock.now_s(), **self._whose, **message})
            # The broker would end the connection for it, and the pump shares that connection.
            if len(payload) > MAX_PAYLOAD_BYTES:
                raise ValueError("it is too large")
        except (TypeError, ValueError) as error:
            log.error("A %s could not be published: %s", kind, error)
            return
        with self._lock:
            if kind == "status":
                self._status = payload
                self._link.publish(self._link.settings.topic(kind), payload, retain=True)
            else:
                self._backlog.append((self._link.settings.topic(kind), payload))
            self._flush()

    def _flush(self) -> None:
        while self._backlog and self._link.publish(*self._backlog[0]):
            self._backlog.popleft()

    def _greet(self) -> None:
        with self._lock:
            self._link.publish(self._link.settings.topic("online"), encode(online=True), retain=True)
            if self._status:
                self._link.publish(self._link.settings.topic("status"), self._status, retain=True)
            self._flush()

    def _receive(self, payload: bytes) -> None:
        try:
            meal = decode_meal(payload, self._clock.now_s())
        except CodecError as error:
            message = f"A meal message was ignored: {error}. Correct it and send it again."
            log.warning("%s", message)
            self.publish("alarm", {"code": "meal_ignored", "message": message})
            return
        # The journal lets a refused ID be tried again. A mere copy of the message is not such a try.
        if self._on_meal is not None and meal not in self._heard:
            self._heard.append(meal)
            self._on_meal(meal)
