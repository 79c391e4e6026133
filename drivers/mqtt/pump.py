"""A pump at the other end of the broker."""

import os
from queue import Empty, SimpleQueue

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import UNUSABLE_APPROVAL, BolusResult, CodecError, DeviceError, withholding_result
from bolusd.drivers.mqtt import pump_codec as codec
from bolusd.drivers.mqtt.fields import Fields
from bolusd.drivers.mqtt.link import Link
from bolusd.safety.delivery import Reply
from bolusd.safety.gate import Approval
from bolusd.safety.guard import BasalApproval
from bolusd.safety.records import MINUTE_S, PumpState

REQUEST_EXPIRY_S = 10


class MqttPump:
    """Every request has a new nonce, and only the first reply that repeats it is heard."""

    rest_s = 3 * MINUTE_S

    def __init__(self, link: Link, clock: Clock, timeout_s: float = 5.0) -> None:
        self._link = link
        self._clock = clock
        self._timeout_s = timeout_s
        self._awaited: dict[str, SimpleQueue[Fields]] = {}
        self._garbled = ""
        self._last_read: tuple[PumpState, str] | None = None  # with its token, until that is used
        link.subscribe(link.settings.topic(codec.REPLY_TOPIC), self._receive)

    def read(self, since_s: float) -> PumpState:
        self._last_read = None
        self._link.sync(self._timeout_s)
        nonce, asked_s = _new_nonce(), self._clock.now_s()
        reply = self._ask(codec.READ_TOPIC, nonce, codec.encode_read(nonce, max(asked_s - since_s, 0)))
        if reply is None:
            raise DeviceError("the link to the MQTT broker is down")
        try:
            self._last_read = codec.decode_state(reply, asked_s, self._clock.now_s())
        except CodecError as error:
            raise CodecError(f"the pump's state cannot be read: {error}") from None
        return self._last_read[0]

    def bolus(self, approval: Approval) -> BolusResult:
        return self._command(codec.BOLUS_TOPIC, approval)

    def withhold(self, approval: BasalApproval) -> BolusResult:
        if self._last_read and not self._last_read[0].can_withhold:
            return BolusResult(Reply.NOT_SENT, "this pump does not say that it can withhold its basal")
        if (answer := self._command(codec.BASAL_TOPIC, approval)).reply is Reply.NOT_SENT:
            return answer
        try:
            # This also voids the token, so a command that is still on its way can no longer act.
            state = self.read(self._clock.now_s())
        except DeviceError as error:
            return BolusResult(Reply.UNKNOWN, str(error))
        self._last_read = None
        if not state.can_withhold:
            return BolusResult(Reply.UNKNOWN, "the pump no longer tells its temporary rate")
        temp = state.running_temp
        amount, left_s = (temp.amount, temp.end_s - temp.start_s) if temp else (0, 0)
        return withholding_result(approval, amount, left_s, answer.detail or "the pump did not carry it out")

    def close(self) -> None:
        """The link is shared, and its owner closes it."""

    def _command(self, topic: str, approval: Approval | BasalApproval) -> BolusResult:
        last_read, self._last_read = self._last_read, None
        if last_read is None or last_read[0].pump_id != approval.pump_id:
            return BolusResult(Reply.NOT_SENT, "this pump has not been read since the last command")
        state, token = last_read
        try:
            # A link found dead now is a clean failure. Found dead after sending, it is an uncertain dose.
            self._link.sync(self._timeout_s)
        except DeviceError as error:
            return BolusResult(Reply.NOT_SENT, str(error))
        if not approval.spend(self._clock.now_s()):
            return UNUSABLE_APPROVAL
        nonce = _new_nonce()
        try:
            reply = self._ask(topic, nonce, codec.encode_command(nonce, approval, token, state.clock_error_s))
            if reply is None:
                return BolusResult(Reply.NOT_SENT, "the link to the MQTT broker is down")
            return codec.decode_result(reply, approval.command_id)
        except DeviceError as error:
            return BolusResult(Reply.UNKNOWN, str(error))

    def _ask(self, topic: str, nonce: str, payload: bytes) -> Fields | None:
        """The reply, or None if the request never left. Raises DeviceError if it may have."""
        replies: SimpleQueue[Fields] = SimpleQueue()
        self._awaited, self._garbled = {nonce: replies}, ""
        if not self._link.publish(self._link.settings.topic(topic), payload, expiry_s=REQUEST_EXPIRY_S):
            return None
        try:
            return replies.get(timeout=self._timeout_s)
        except Empty:
            raise DeviceError(f"the pump did not answer in {self._timeout_s:g} s{self._garbled}") from None

    def _receive(self, payload: bytes) -> None:
        try:
            nonce, reply = codec.decode_reply(payload)
        except CodecError as error:
            self._garbled = f" (a reply could not be read: {error})"
            return
        if replies := self._awaited.pop(nonce, None):
            replies.put(reply)


def _new_nonce() -> str:
    return os.urandom(12).hex()
