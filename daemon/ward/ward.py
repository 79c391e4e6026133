"""Every rig on the broker, and the alarms that only the ward can raise. Any thread may call it."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime

from bolusd.daemon.notifier.outbox import Alarm
from bolusd.daemon.ward.cards import SILENT, Card
from bolusd.daemon.ward.report import RigAlarm, read_report
from bolusd.daemon.ward.rig import Moment, Rig
from bolusd.daemon.ward.settings import MAX_RIGS, RIG_NAME, WardSettings
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError
from bolusd.drivers.mqtt.fields import Fields
from bolusd.safety.records import MINUTE_S

log = logging.getLogger(__name__)

SNOOZE_S = 30 * MINUTE_S
# Time for the ward, and then for the rigs, to connect again after a break.
RECONNECT_S = 10.0
# No rig can have this name.
WARD = "The ward"


@dataclass(frozen=True, slots=True)
class Overview:
    time_of_day: str
    cards: list[Card]
    alarms: tuple[RigAlarm, ...]  # that are about no one rig


@dataclass(slots=True)
class _Raised:
    since: str
    acknowledged: Moment | None = None


class Ward:
    def __init__(self, settings: WardSettings, clock: Clock, broker_fault: Callable[[], str | None]) -> None:
        self._settings, self._clock, self._broker_fault = settings, clock, broker_fault
        self._lock = threading.Lock()
        self._rigs = {name: Rig(name, self._now()) for name in settings.rigs}
        self._raised: dict[str, _Raised] = {}
        self._is_connected, self._connection_changed = False, self._now()
        self._is_full = False
        self._notified: set[tuple[str, str]] = set()

    def hear(self, topic: str, payload: bytes, is_stored: bool) -> None:
        """A message on `bolusd/RIG/status` or `bolusd/RIG/online`."""
        _, name, kind = topic.split("/")
        if name in self._settings.ignore or not RIG_NAME.fullmatch(name):
            return
        with self._lock:
            if name not in self._rigs and len(self._rigs) >= MAX_RIGS:
                self._is_full = True
                return
            rig = self._rigs.setdefault(name, Rig(name, self._now()))
            try:
                if kind == "status":
                    rig.take(read_report(payload), is_stored, self._now())
                elif not Fields.versioned(payload).flag("online"):
                    rig.is_offline = True  # until it sends a status again
            except CodecError as error:
                rig.unreadable = str(error)

    def acknowledge(self, name: str, by: str) -> None:
        """Snoozes the ward's own alarm about that rig. Nothing is sent to the rig."""
        with self._lock:
            if raised := self._raised.get(name):
                raised.acknowledged = self._now()
                log.info("%s acknowledged the alarm about %s", by, name)

    def overview(self) -> Overview:
        with self._lock:
            now, fault = self._now(), self._broker_fault()
            if self._is_connected != (fault is None):
                self._is_connected, self._connection_changed = fault is None, now
            is_steady = now.since(self._connection_changed) >= RECONNECT_S
            cards = sorted((self._card(rig, now, is_steady) for rig in self._rigs.values()), key=Card.rank)
            alarm = None
            if fault and (is_steady or WARD in self._raised):
                alarm = self._raise(WARD, "broker_lost", f"No rig can be heard. {fault}.", now)
            elif self._is_full:
                message = f"The broker has over {MAX_RIGS} rigs, and the rest are not shown."
                alarm = self._raise(WARD, "too_many_rigs", message, now)
            else:
                self._raised.pop(WARD, None)
            return Overview(_time_of_day(now), cards, (alarm,) if alarm else ())

    def to_notify(self) -> list[Alarm]:
        """The ward's own alarms, and the urgent ones of each rig that is not sending them itself."""
        overview = self.overview()
        alarms = [(WARD, alarm) for alarm in overview.alarms]
        for card in overview.cards:
            relays = card.report is not None and not card.report.notifies_itself
            # One that has been passed on is followed to its end, as dropping it would read as an all-clear.
            alarms += [
                (card.who, a)
                for a in card.alarms
                if a.code == SILENT or (relays and a.urgent) or (card.who, a.code) in self._notified
            ]
        self._notified = {(who, alarm.code) for who, alarm in alarms}
        return [Alarm(who, a.code, a.message, a.since, a.urgent, a.acknowledged) for who, a in alarms]

    def _card(self, rig: Rig, now: Moment, is_steady: bool) -> Card:
        alarms, silence = rig.report.alarms if rig.report else (), rig.silence(now)
        rig.is_confirmed &= self._is_connected
        # While the broker is away, that is one alarm, and not one for each rig.
        if silence and (rig.name in self._raised or (self._is_connected and (is_steady or rig.is_offline))):
            own = self._raise(rig.name, SILENT, f"Go to the participant. {silence}", now)
            # Its last alarms cannot be acknowledged on the rig, so they are snoozed with this one.
            alarms = (own, *(replace(a, acknowledged=a.acknowledged or own.acknowledged) for a in alarms))
        # A stored copy does not show that the rig is back.
        elif rig.name in self._raised and not rig.is_confirmed:
            silence = "It has not been heard again yet."
            alarms = (self._raise(rig.name, SILENT, silence, now), *alarms)
        elif self._raised.pop(rig.name, None):
            log.info("%s is heard again", rig.name)
        return Card(
            rig.name,
            self._settings.rigs.get(rig.name, ""),
            "silent" if silence else "live" if rig.is_confirmed else "unconfirmed",
            rig.age_s(now),
            rig.report,
            alarms,
            tuple(rig.mg_dl_by_time.items()),
        )

    def _raise(self, name: str, code: str, message: str, now: Moment) -> RigAlarm:
        if name not in self._raised:
            log.warning("alarm %s, %s: %s", code, name, message)
        raised = self._raised.setdefault(name, _Raised(_time_of_day(now)))
        is_snoozed = raised.acknowledged is not None and now.since(raised.acknowledged) < SNOOZE_S
        return RigAlarm(code, message, raised.since, urgent=True, acknowledged=is_snoozed)

    def _now(self) -> Moment:
        return Moment(self._clock.now_s(), self._clock.monotonic_s())


def _time_of_day(now: Moment) -> str:
    return f"{datetime.fromtimestamp(now.wall_s):%H:%M}"
