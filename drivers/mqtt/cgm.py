"""A CGM that publishes to the broker."""

import logging
import threading

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError, DeviceError
from bolusd.drivers.mqtt.cgm_codec import DECODERS, Batch
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.settings import FeedSettings
from bolusd.safety.glucose import is_future
from bolusd.safety.records import Reading

MAX_READINGS = 1500  # a day, at one a minute
# A future reading is handed over only if the caller, looking a moment later, must see it as future too.
HANDOVER_S = 10.0

log = logging.getLogger(__name__)


class MqttCgm:
    def __init__(self, link: Link, feed: FeedSettings, clock: Clock, timeout_s: float = 3.0) -> None:
        self._link = link
        self._feed = feed
        self._clock = clock
        self._timeout_s = timeout_s
        self._topic = feed.topic_on(link.settings)
        self._lock = threading.Lock()  # guards the fields below
        self._by_time: dict[float, Reading] = {}
        self._set_aside: dict[Reading, bool] = {}  # true until handed over
        self._has_news = False
        self._patient = feed.patient
        self._is_mixed = False
        self._fault: str | None = None  # why the last message was not used
        for topic in feed.topics_on(link.settings):
            link.subscribe(topic, self._receive, take_retained=True)

    def read(self, since_s: float) -> list[Reading]:
        try:
            # So that no decision is made while a low is still on its way from the broker.
            self._link.sync(self._timeout_s)
        except DeviceError:
            if not self._has_news:
                raise
        with self._lock:
            self._has_news = False
            if self._is_mixed:
                raise DeviceError(f"{self._topic} carries more than one patient; set `patient` and restart")
            readings = [reading for reading in self._by_time.values() if reading.time_s >= since_s]
            soon_s = self._clock.now_s() + HANDOVER_S
            readings += [r for r, is_new in self._set_aside.items() if is_new and is_future(r, soon_s)]
            self._set_aside = dict.fromkeys(self._set_aside, False)
            if self._fault and not readings:
                raise DeviceError(self._fault)
        return sorted(readings, key=lambda reading: reading.time_s)

    def close(self) -> None:
        """The link is shared, and its owner closes it."""

    def _receive(self, payload: bytes) -> None:
        fault = None
        with self._lock:
            try:
                self._take(DECODERS[self._feed.format](payload))
            except CodecError as error:
                fault = f"A {self._feed.format} message on {self._topic} was not used: {error}"
            is_news, self._fault = fault != self._fault, fault
        if fault and is_news:
            log.warning("%s", fault)

    def _take(self, batch: Batch) -> None:
        self._patient = self._patient or batch.patient
        if batch.patient != self._patient:
            # With no patient in the settings, nothing says which of the two is ours.
            self._is_mixed |= self._feed.patient is None and batch.patient is not None
            raise CodecError("it does not name this rig's patient")
        now_s = self._clock.now_s()
        for reading in batch.readings:
            if is_future(reading, now_s) or reading in self._set_aside:
                self._set_aside.setdefault(reading, True)
            else:
                earlier = self._by_time.get(reading.time_s, reading)
                self._by_time[reading.time_s] = Reading(
                    reading.time_s, min(reading.mg_dl, earlier.mg_dl), reading.noisy or earlier.noisy
                )
        self._has_news = True
        for time_s in sorted(self._by_time)[:-MAX_READINGS]:
            del self._by_time[time_s]
        for reading in list(self._set_aside)[:-MAX_READINGS]:
            del self._set_aside[reading]
