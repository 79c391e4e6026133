"""The radio stick on its serial link, one request at a time."""

from bolusd.drivers.device import DeviceError
from bolusd.drivers.medtronic import rfspy
from bolusd.drivers.medtronic.rfspy import Heard, Opcode
from bolusd.drivers.serial_link import Link, drain

MARGIN_S = 1.0
QUIET_S = 0.1
COPY_S = 0.025  # generous for one short packet on the air, which takes 17 ms
LONGEST_REPLY_BYTES = 256


class Stick:
    """Any error leaves it out of step until `start`, so that a late reply is never taken for a later one.

    It is never reset: that takes it off the USB bus, and it may come back under another name.
    """

    def __init__(self, link: Link, frequency_hz: int) -> None:
        self.frequency_hz = frequency_hz
        self.firmware = ""
        self._link = link
        self._in_step = False

    def start(self) -> None:
        """Get in step, if need be. A port that was replugged since the last call is opened again."""
        if self._in_step:
            try:
                self._ask(bytes([Opcode.STATE]), expected=rfspy.STATE_OK)
                return
            except DeviceError:
                self._link.close()
        # Its parser has no time-out, so it may be half-way through a request.
        self._link.write(rfspy.FLUSH)
        drain(self._link, QUIET_S)
        self._in_step = True
        try:
            self._ask(bytes([Opcode.STATE]), expected=rfspy.STATE_OK)
            self.firmware = rfspy.decode_firmware(self._ask(bytes([Opcode.VERSION])))
            self.tune(self.frequency_hz)
        except DeviceError:
            self.close()
            raise

    def pause(self, seconds: float) -> None:
        drain(self._link, seconds)

    def tune(self, frequency_hz: int) -> None:
        for request in rfspy.set_frequency(frequency_hz):
            self._ask(request, expected=rfspy.REGISTER_WRITTEN)
        self.frequency_hz = frequency_hz

    def send(self, coded: bytes, repeats: int = 0) -> None:
        self._ask(rfspy.send(coded, repeats), wait_s=repeats * COPY_S, expected=rfspy.END)

    def exchange(self, coded: bytes, listen_s: float, repeats: int = 0) -> Heard | None:
        request = rfspy.send_and_listen(coded, round(listen_s * 1000), repeats)
        return rfspy.decode_heard(self._ask(request, wait_s=listen_s + repeats * COPY_S))

    def close(self) -> None:
        self._in_step = False
        self._link.close()

    def _ask(self, request: bytes, wait_s: float = 0.0, expected: bytes | None = None) -> bytes:
        if not self._in_step:
            raise DeviceError(f"the radio stick on {self._link.name} is out of step")
        self._in_step = False
        self._link.write(request)
        reply = self._link.read(LONGEST_REPLY_BYTES, wait_s + MARGIN_S, until=rfspy.END)
        if not reply:
            raise DeviceError(f"the radio stick on {self._link.name} does not answer; check the port")
        if not reply.endswith(rfspy.END) or reply != (expected or reply):
            raise DeviceError(f"the radio stick on {self._link.name} gave a garbled answer")
        self._in_step = True
        return reply
