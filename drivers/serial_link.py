"""A serial port as the drivers need it. Drivers wait only here, so that the bench can supply the time."""

import contextlib
import errno
import os
import select
import termios
import time
from collections.abc import Iterator
from typing import Protocol

import serial

from bolusd.drivers.device import DeviceError

WRITE_TIMEOUT_S = 2.0
CHUNK_BYTES = 4096
ADVICE = {
    errno.ENOENT: "no such device; check the cable and the port's name",
    errno.EACCES: "permission denied; this user must be in the port's group",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
}


class Link(Protocol):
    """Every call may raise DeviceError. That closes the port, and the next call opens it afresh."""

    @property
    def name(self) -> str: ...

    def open(self) -> None:
        """Open the port if it is not open. An error here proves that nothing was written."""

    def write(self, data: bytes) -> None:
        """After an error, any part of `data` may have left."""

    def read(self, size: int, timeout_s: float, until: bytes | None = None) -> bytes:
        """Wait for `size` bytes, or for the single byte `until`. A time-out returns what has come so far."""

    def close(self) -> None: ...


def drain(link: Link, quiet_s: float, rounds: int = 10) -> bytes:
    """Take input until none comes for `quiet_s`, for at most `rounds` times that long."""
    taken = b""
    for _ in range(rounds):
        chunk = link.read(CHUNK_BYTES, quiet_s)
        if not chunk:
            return taken
        taken += chunk
    raise DeviceError(f"serial port {link.name}: the device does not stop sending; is it the right port?")


def take(buffer: bytearray, size: int, until: bytes | None, timed_out: bool) -> bytes | None:
    """Remove and return what `Link.read` owes its caller, or None if it must go on waiting."""
    end = buffer.find(until, 0, size) + 1 if until else 0
    if not end and len(buffer) < size and not timed_out:
        return None
    data = bytes(buffer[: end or size])
    del buffer[: len(data)]
    return data


class SerialLink:
    """8N1 and exclusive. The port is first opened when it is first used."""

    def __init__(self, port: str, baud: int, rtscts: bool = False) -> None:
        self.name = port
        self._baud = baud
        self._rtscts = rtscts
        self._port: serial.Serial | None = None
        self._buffer = bytearray()

    def open(self) -> None:
        with self._opened():
            pass

    def write(self, data: bytes) -> None:
        with self._opened() as port:
            port.write(data)

    def read(self, size: int, timeout_s: float, until: bytes | None = None) -> bytes:
        deadline_s = time.monotonic() + timeout_s
        timed_out = False
        with self._opened() as port:
            while (data := take(self._buffer, size, until, timed_out)) is None:
                left_s = deadline_s - time.monotonic()
                timed_out = left_s <= 0
                if select.select([port], [], [], max(left_s, 0))[0]:
                    self._buffer += port.read(CHUNK_BYTES)
        return data

    def close(self) -> None:
        port, self._port = self._port, None
        self._buffer.clear()
        if port is not None:
            with contextlib.suppress(OSError, termios.error):
                port.close()

    @contextlib.contextmanager
    def _opened(self) -> Iterator[serial.Serial]:
        try:
            if self._port is None:
                self._port = serial.Serial(
                    self.name,
                    self._baud,
                    rtscts=self._rtscts,
                    timeout=0,
                    write_timeout=WRITE_TIMEOUT_S,
                    exclusive=True,
                )
            yield self._port
        # SerialException is an OSError; termios.error is not. ValueError is a name or rate that cannot be.
        except (OSError, termios.error, ValueError) as error:
            self._abandon()
            raise DeviceError(f"serial port {self.name}: {_in_words(error)}") from error

    def _abandon(self) -> None:
        # A command held up by flow control must not leave later, when nobody expects it.
        if self._port is not None:
            with contextlib.suppress(OSError, termios.error):
                self._port.reset_output_buffer()
        self.close()


def _in_words(error: Exception) -> str:
    number = error.args[0] if error.args else None
    return ADVICE.get(number) or os.strerror(number) if isinstance(number, int) else str(error)
