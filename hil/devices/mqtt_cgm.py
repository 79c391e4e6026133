"""A CGM bridge that publishes Nightscout entries or gluco-hub payloads."""

import json
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from bolusd.drivers.device import DeviceError
from bolusd.drivers.mqtt.settings import BrokerSettings, FeedSettings
from bolusd.hil.devices.mqtt_device import SYNC_S, MqttDevice, mishaps
from bolusd.safety.records import Reading

RECENT = 36  # three hours
MAX_ENTRIES = 1000  # what fits in one message, or in the broker's queue


class CgmPublisher(MqttDevice):
    """Nightscout entries are retained. gluco-hub retains nothing, and sends its history again as it connects."""

    FAULTS = (*mishaps("reading"), "garbled-reading")

    def __init__(
        self, settings: BrokerSettings, feed: FeedSettings | None = None, retry_s: float = 0.05
    ) -> None:
        super().__init__(settings, "cgm", retry_s)
        self._feed = feed or FeedSettings()
        is_hub = self._feed.format == "gluco-hub"
        self._topic = self._feed.topic or settings.topic("cgm/glucose" if is_hub else "cgm")
        self._retain = not is_hub
        self._recent: list[Reading] = []
        self._replay: deque[bytes] = deque(maxlen=RECENT if is_hub else 1)
        self._sent = False
        self.link.on_ready.append(self._send_again)

    def publish(self, readings: Sequence[Reading]) -> None:
        """New readings, oldest first. Returns once the broker has them, or at once if it is away."""
        with self._lock:
            self._sent = False
            for payload in self._payloads(readings[-MAX_ENTRIES:]):
                cut = self._strikes("garbled-reading")
                self._carry("reading", partial(self._send, payload[: len(payload) // 2] if cut else payload))
        if self._sent:
            with suppress(DeviceError):
                self.link.sync(SYNC_S)

    def _payloads(self, readings: Sequence[Reading]) -> list[bytes]:
        if self._feed.format == "gluco-hub":
            return [json.dumps(_gluco_hub(reading, self._feed.patient)).encode() for reading in readings]
        self._recent = [*self._recent, *readings][-max(RECENT, len(readings)) :]
        return [json.dumps([_nightscout(reading) for reading in reversed(self._recent)]).encode()]

    def _send(self, payload: bytes) -> None:
        self._replay.append(payload)
        self._sent |= self.link.publish(self._topic, payload, self._retain)

    def _send_again(self) -> None:
        with self._lock:
            for payload in self._replay:
                self.link.publish(self._topic, payload, self._retain)


def _nightscout(reading: Reading) -> dict[str, object]:
    return {
        "type": "sgv",
        "device": "bolusd-hil",
        "date": round(reading.time_s * 1000),
        "dateString": datetime.fromtimestamp(reading.time_s, UTC).isoformat(timespec="milliseconds"),
        "sgv": round(reading.mg_dl),
        "direction": "NotComputable",
        "noise": 4 if reading.noisy else 1,
    }


def _gluco_hub(reading: Reading, patient: str | None) -> dict[str, object]:
    return {
        "v": 1,
        "ts": round(reading.time_s * 1000),
        "mgdl": float(reading.mg_dl),
        "mmol": round(reading.mg_dl / 18.01559, 1),
        "trend": "NotComputable",
        "source": "bolusd-hil",
        **({"patient": patient} if patient else {}),
    }
