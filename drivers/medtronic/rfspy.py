"""The serial protocol of the radio stick: subg_rfspy, firmware 0.7 to 1.0.

Over USB that firmware drops every byte FF from the host, so no request holds one. The line code never makes it.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum

from bolusd.drivers.device import CodecError

BAUD = 19_200
END = b"\0"
# Ends any half-sent request. A zero would complete a bare register write, and clear the radio's sync word for
# good; the first byte is no register's address, and no opcode.
FLUSH = b"\x22" + bytes(16)
STATE_OK = b"OK\0"
REGISTER_WRITTEN = b"\x01\0"
TIMED_OUT = b"\xaa\0"
INTERRUPTED = b"\xbb\0"
EMPTY = b"\xcc\0"
FIRMWARES = ("0.7", "0.8", "0.9", "1.0")  # others lay out a request differently
FREQUENCY_REGISTERS = (0x09, 0x0A, 0x0B)
HZ_PER_COUNT = 24_000_000 / 65_536


class Opcode(IntEnum):
    STATE = 1
    VERSION = 2
    LISTEN = 3
    SEND = 4
    SEND_AND_LISTEN = 5
    WRITE_REGISTER = 6
    RESET = 7
    LED = 8
    READ_REGISTER = 9


@dataclass(frozen=True, slots=True)
class Heard:
    coded: bytes
    signal_dbm: float


def send(coded: bytes, repeats: int = 0) -> bytes:
    return _without_ff(bytes([Opcode.SEND, 0, repeats, 0])) + coded + END


def send_and_listen(coded: bytes, listen_ms: int, repeats: int = 0) -> bytes:
    """Retries are always 0: with any other number the stick would resend a dose by itself."""
    head = struct.pack(">5BIB", Opcode.SEND_AND_LISTEN, 0, repeats, 0, 0, listen_ms, 0)
    return _without_ff(head) + coded + END


def set_frequency(hz: int) -> list[bytes]:
    counts = _without_ff(round(hz / HZ_PER_COUNT).to_bytes(3))
    return [bytes([Opcode.WRITE_REGISTER, *pair]) for pair in zip(FREQUENCY_REGISTERS, counts, strict=True)]


def decode_heard(reply: bytes) -> Heard | None:
    """None if nothing was. A signal byte can equal a status byte, so only the length tells them apart."""
    if reply in (TIMED_OUT, INTERRUPTED, EMPTY):
        return None
    if len(reply) < 3 or not reply.endswith(END):
        raise CodecError("the radio stick's reply is garbled")
    return Heard(reply[2:-1], int.from_bytes(reply[:1], signed=True) / 2 - 73)


def decode_firmware(reply: bytes) -> str:
    text = reply.removesuffix(END).decode("ascii", "replace")
    if text not in [f"subg_rfspy {version}" for version in FIRMWARES]:
        raise CodecError(f"the radio stick runs {text[:40]!a}; it needs subg_rfspy 0.7 to 1.0")
    return text


def _without_ff(numbers: bytes) -> bytes:
    """Only a number's lowest byte can be FF here, so this costs one repeat, one millisecond or 366 Hz."""
    return numbers.replace(b"\xff", b"\xfe")
