"""Talking to one pump: finding it, waking it, and exchanges that survive lost packets."""

import contextlib
import itertools
import math

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError, DeviceError
from bolusd.drivers.medtronic.history import FRAGMENTS, LAST_FRAGMENT
from bolusd.drivers.medtronic.messages import (
    Command,
    Model,
    Nak,
    decode_model,
    encode_arguments,
    nak_in_words,
)
from bolusd.drivers.medtronic.packets import SHORT_BODY, Packet, decode_packet, encode_packet
from bolusd.drivers.medtronic.stick import Stick
from bolusd.drivers.serial_link import Link
from bolusd.safety.records import MINUTE_S

BANDS_HZ = {
    "us": range(916_300_000, 916_900_001, 50_000),
    "worldwide": range(868_150_000, 868_750_001, 50_000),
}
REPLY_S = 0.3
TRIES = 3
WAKE_REPEATS = 249
WAKE_LISTEN_S = 12.0
SCAN_TRIES = 2
SCAN_LISTEN_S = 0.15
SEARCH_EVERY_S = 5 * MINUTE_S
POOR_LINK_LOSSES = 6  # in one call; the next one then tunes afresh
CALL_LIMIT_S = 90.0


class RadioError(DeviceError):
    """The stick works, but the pump's answer is missing, garbled or a refusal."""


class Refusal(RadioError):
    def __init__(self, code: int) -> None:
        super().__init__(f"the pump answered: {nak_in_words(code)}")
        self.code = code


class Radio:
    def __init__(self, link: Link, serial: str, region: str, clock: Clock) -> None:
        self._band_hz = BANDS_HZ[region]
        self.stick = Stick(link, self._band_hz[len(self._band_hz) // 2])
        self.signal_dbm = -math.inf
        self._serial = serial
        self._clock = clock
        self._wake_frequencies_hz = itertools.cycle((self._band_hz[2], self._band_hz[-3]))
        self._searched_s = self._deadline_s = -math.inf
        self._losses = 0
        self._sleeps_deeply = True  # as old pumps do; assumed until the model is known

    def connect(self) -> Model:
        """Begin a call: make sure of the stick, and wake and find the pump if it does not answer well."""
        now_s = self._clock.monotonic_s()
        self._deadline_s = now_s + CALL_LIMIT_S
        was_poor = self._losses >= POOR_LINK_LOSSES
        self.stick.start()
        model = self._model() or self._model(wake=True)
        if (model is None or was_poor) and now_s - self._searched_s >= SEARCH_EVERY_S:
            self._search()
            model = self._model()
        self._losses = 0
        if model is None:
            raise RadioError(
                f"pump {self._serial} does not answer; check its range, battery, serial number and region,"
                " and that its Remote Options are on; then unplug the stick and plug it in again"
            )
        self._sleeps_deeply = not model.is_new
        return model

    def ask(self, command: Command, answer: Command | None = None) -> bytes:
        """Send a command with no arguments, which is safe to repeat."""
        for _ in range(TRIES - 1):
            with contextlib.suppress(RadioError):
                return self.once(command, answer or command)
        return self.once(command, answer or command)

    def tell(self, command: Command, body: bytes) -> None:
        """Send a command with arguments in its two steps. It must be safe to repeat."""
        for tries_left in reversed(range(TRIES)):
            self.ask(command, Command.ACK)
            try:
                self.once(command, Command.ACK, body, 2 * REPLY_S)
                return
            except RadioError:
                if not tries_left:
                    raise

    def once(
        self, command: Command, answer: Command, body: bytes = SHORT_BODY, listen_s: float = REPLY_S
    ) -> bytes:
        """Put one packet on the air, one time, and return the body of the answer."""
        if self._clock.monotonic_s() > self._deadline_s:
            raise DeviceError("the radio link to the pump is too poor; move the stick closer")
        heard = self.stick.exchange(self._coded(command, body), listen_s)
        self._losses += 1
        if heard is None:
            raise RadioError(f"pump {self._serial} stopped answering")
        try:
            packet = decode_packet(heard.coded)
        except CodecError as error:
            raise RadioError(str(error)) from error
        if packet.serial != self._serial or packet.command not in (answer, Command.NAK):
            raise RadioError("a stray radio packet came in place of the pump's answer")
        self._losses -= 1
        self.signal_dbm = heard.signal_dbm
        if packet.command == Command.NAK:
            raise Refusal(packet.body[0])
        return packet.body

    def page(self, number: int) -> bytes | None:
        """One try at a history page with its checksum. None if the pump says that it has no such page."""
        try:
            self.ask(Command.HISTORY, Command.ACK)
            body = self.once(Command.HISTORY, Command.HISTORY, encode_arguments(bytes([number])), 2 * REPLY_S)
        except Refusal as refusal:
            if refusal.code == Nak.NO_SUCH_PAGE:
                return None
            raise
        fragments: list[bytes] = []
        for _ in range(2 * FRAGMENTS):
            index = body[0] & ~LAST_FRAGMENT
            if index == len(fragments) + 1:
                fragments.append(body[1:])
            elif index != len(fragments):
                break
            if len(fragments) == FRAGMENTS:
                self.stick.send(self._coded(Command.ACK))
                return b"".join(fragments)
            body = self._next_fragment()
        raise RadioError("part of a history page was lost")

    def _next_fragment(self) -> bytes:
        """An ACK asks for the next fragment, and a NAK for the last one again."""
        for command in (Command.ACK, *[Command.NAK] * TRIES):
            with contextlib.suppress(RadioError):
                return self.once(command, Command.HISTORY)
        raise RadioError("the pump stopped in the middle of a history page")

    def _model(self, wake: bool = False) -> Model | None:
        if wake:
            self._wake()
        with contextlib.suppress(RadioError):
            return decode_model(self.ask(Command.MODEL))
        return None

    def _wake(self) -> None:
        if self._sleeps_deeply:
            self.stick.send(self._coded(Command.WAKE), WAKE_REPEATS)
        # A pump can hear this and its answer still be missed, so the answer decides nothing.
        self.stick.exchange(self._coded(Command.WAKE), WAKE_LISTEN_S, WAKE_REPEATS)

    def _search(self) -> None:
        """Scan the band. A pump that is asleep as well as far off needs waking from one end of it."""
        self._searched_s = self._clock.monotonic_s()
        usual_hz = self.stick.frequency_hz
        found_hz = self._scan()
        if found_hz is None:
            self.stick.tune(next(self._wake_frequencies_hz))
            self._wake()
            found_hz = self._scan()
        self.stick.tune(found_hz or usual_hz)

    def _scan(self) -> int | None:
        """The frequency with the most answers, and then the strongest."""
        results = []
        for frequency_hz in self._band_hz:
            self.stick.tune(frequency_hz)
            signals_dbm = []
            for _ in range(SCAN_TRIES):
                with contextlib.suppress(RadioError):
                    self.once(Command.MODEL, Command.MODEL, listen_s=SCAN_LISTEN_S)
                    signals_dbm.append(self.signal_dbm)
            results.append((len(signals_dbm), sum(signals_dbm), frequency_hz))
        answers, _, best_hz = max(results)
        return best_hz if answers else None

    def _coded(self, command: Command, body: bytes = SHORT_BODY) -> bytes:
        return encode_packet(Packet(self._serial, command, body))
