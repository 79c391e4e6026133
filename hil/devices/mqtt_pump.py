"""The pump's end of the protocol in docs/mqtt.md, in front of a virtual pump."""

import logging
import os
import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from bolusd.daemon.errors import Failure
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.messages import Battery
from bolusd.drivers.mqtt import pump_codec as protocol
from bolusd.drivers.mqtt.fields import LATEST_S, Fields, encode
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.devices.mqtt_device import MqttDevice, mishaps
from bolusd.hil.devices.mqtt_history import History
from bolusd.hil.devices.pump import Refusal, Source, Status, VirtualPump

TOKEN_S = 120.0
LONGEST_STOP_S = 1800

log = logging.getLogger(__name__)


class Ledger:
    """The commands that were let through, each on disk before its insulin moves."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.touch()
            data = path.read_bytes()
            # A line cut short was never followed by its dose.
            whole = data[: data.rfind(b"\n") + 1]
            entries = [Fields.versioned(line) for line in whole.splitlines()]
            self.doses_mu = {
                entry.text("id"): entry.whole("dose_mu", 1, protocol.MAX_MU) for entry in entries
            }
        except (OSError, CodecError) as error:
            raise Failure(f"the pump's list of commands, {path}, cannot be read: {error}") from None
        self._size = len(whole)

    def add(self, command_id: str, dose_mu: int) -> None:
        line = encode(id=command_id, dose_mu=dose_mu) + b"\n"
        with self._path.open("ab") as file:
            file.truncate(self._size)
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        self._size += len(line)
        self.doses_mu[command_id] = dose_mu


@dataclass(frozen=True, slots=True)
class _Token:
    text: str
    expires_s: float  # monotonic
    bolus_count: int


class PumpEnd(MqttDevice):
    """The pump's clock must show UTC. Requests are answered on the link's thread.

    With `can_withhold` off it is a pump from before the protocol had its optional parts.
    """

    FAULTS = (
        "lost-bolus-ack",  # doses, and says nothing
        "error-but-dosed",  # doses, and says that it refused
        "frozen-history",  # a state has no record newer than the arming
        "silence",  # ignores a request
        "garbled-reply",
        *mishaps("command"),
        *mishaps("reply"),
    )

    def __init__(
        self, settings: BrokerSettings, pump: VirtualPump, clock: Clock, ledger: Path, retry_s: float = 0.05
    ) -> None:
        super().__init__(settings, "pump", retry_s)
        self._pump = pump
        self._clock = clock
        self._ledger = Ledger(ledger)
        self._history = History(pump)
        self._token: _Token | None = None
        self.can_withhold = True
        self.link.subscribe(settings.topic(protocol.BASAL_TOPIC), self._receive_basal)
        for topic in (protocol.READ_TOPIC, protocol.BOLUS_TOPIC):
            self.link.subscribe(settings.topic(topic), partial(self._receive, topic == protocol.BOLUS_TOPIC))

    def arm(self, name: str, count: float = 1) -> None:
        with self._lock:
            if name == "frozen-history":
                self._history.catch_up(self._pump.status().time_s)
            super().arm(name, count)

    def _receive(self, is_command: bool, payload: bytes) -> None:
        with self._lock:
            if not self._strikes("silence"):
                handle = self._command if is_command else self._state
                self._carry("command", partial(self._answer, handle, payload), at_risk=is_command)

    def _receive_basal(self, payload: bytes) -> None:
        with self._lock:
            if self.can_withhold and not self._strikes("silence"):
                self._carry("command", partial(self._answer, self._basal_command, payload))

    def _answer(self, handle: Callable[[Fields], dict[str, object]], payload: bytes) -> None:
        try:
            request = Fields.versioned(payload)
            nonce = request.text("nonce")
            reply = handle(request)
        except CodecError as error:
            log.warning("The pump ignored a request: %s", error)
            return
        if handle == self._command and self._strikes("lost-bolus-ack"):
            return
        data = encode(nonce=nonce, **reply)
        if self._strikes("garbled-reply"):
            data = data[: len(data) // 2]
        self._carry("reply", partial(self.link.publish, self.link.settings.topic(protocol.REPLY_TOPIC), data))

    def _state(self, request: Fields) -> dict[str, object]:
        history_s = min(request.number("history_s", 0, LATEST_S), protocol.MAX_AGE_S)
        count = self._bolus_count()
        status = self._pump.status()
        if not self._strikes("frozen-history"):
            self._history.catch_up(status.time_s)
        self._token = _Token(secrets.token_hex(12), self._clock.monotonic_s() + TOKEN_S, count)
        return {
            "pump_id": self._pump.pump_id,
            "time": status.pump_time_s,
            "token": self._token.text,
            "reservoir_mu": status.reservoir_mu,
            "max_bolus_mu": self._pump.max_bolus_mu,
            "steps": [asdict(band) for band in self._pump.steps],
            "suspended": status.suspended,
            "bolusing": status.bolusing or self._bolus_count() > count,
            "alarm": status.alarm.replace("_", " ")
            if status.alarm
            else "rewound"
            if status.rewound
            else None,
            "history_fault": None,
            **self._history.records(status.time_s, status.time_s - history_s),
            **(self._options(status) if self.can_withhold else {}),
        }

    def _options(self, status: Status) -> dict[str, object]:
        temp = {"left_s": status.temp_left_s, "amount": status.temp_u_per_h, "is_percent": False}
        return {
            "can_withhold": not self._pump.takes_percent_basal,
            "running_temp": temp if status.temp_left_s else None,
            "battery_pct": Battery(self._pump.battery_v, is_low=False).percent("alkaline"),
        }

    def _basal_command(self, request: Fields) -> dict[str, object]:
        command_id = request.text("id")
        return _result(command_id, self._withhold(request))

    def _withhold(self, request: Fields) -> str | None:
        """Why not, or None if it is done."""
        duration_s = request.whole("duration_s", 0, LONGEST_STOP_S)
        if request.text("pump_id") != self._pump.pump_id:
            return "the command is for another pump"
        if refusal := self._staleness(request):
            return refusal
        if self._pump.status().temp_left_s and self._pump.temp_rates()[-1].source is not Source.REMOTE:
            return "a person has set a temporary rate"
        return self._pump.command_temp_basal(0, duration_s)

    def _command(self, request: Fields) -> dict[str, object]:
        command_id = request.text("id")
        refusal = self._dose(command_id, request)
        if refusal is None and self._strikes("error-but-dosed"):
            refusal = "motor error"
        return _result(command_id, refusal)

    def _dose(self, command_id: str, request: Fields) -> str | None:
        """Why not, or None if this command's bolus has been started, now or before."""
        dose_mu = request.whole("dose_mu", 1, protocol.MAX_MU)
        if request.text("pump_id") != self._pump.pump_id:
            return "the command is for another pump"
        if command_id in self._ledger.doses_mu:
            if self._ledger.doses_mu[command_id] != dose_mu:
                return "this ID was used for another amount"
            started = any(bolus.command_id == command_id for bolus in self._pump.boluses())
            return None if started else "this ID was used, and has no bolus on record"
        if refusal := self._staleness(request) or self._pump.refusal(dose_mu):
            return refusal
        try:
            self._ledger.add(command_id, dose_mu)
        except OSError as error:
            return f"the ID could not be stored: {error.strerror}"
        outcome = self._pump.bolus(dose_mu, command_id)
        return outcome if isinstance(outcome, Refusal) else None

    def _staleness(self, request: Fields) -> str | None:
        if self._token is None or request.text("token") != self._token.text:
            return "the token is not the latest"
        token, self._token = self._token, None
        if self._clock.monotonic_s() > token.expires_s:
            return "the token has expired"
        if self._bolus_count() != token.bolus_count:
            return "a bolus was started after the token was issued"
        if self._pump.status().pump_time_s > request.number("deadline", 0, LATEST_S):
            return "the deadline has passed"
        return None

    def _bolus_count(self) -> int:
        known = self._history.bolus_count
        return known + len(self._pump.boluses(known))


def _result(command_id: str, refusal: str | None) -> dict[str, object]:
    return {"id": command_id, "result": "refused" if refusal else "accepted", "detail": refusal}
