"""Joins a byte-level emulator to a driver: in memory, over a pseudo-terminal, or over a real serial port."""

import contextlib
import math
import os
import random
import select
import threading
import time
import tty
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bolusd.drivers.device import DeviceError
from bolusd.drivers.serial_link import CHUNK_BYTES, SerialLink, take
from bolusd.hil.clock import VirtualClock

IDLE_S = 0.05
BITS_PER_BYTE = 10  # 8N1


@dataclass(frozen=True, slots=True)
class Burst:
    """Bytes that leave the device `delay_s` after the request, and never before an earlier burst."""

    data: bytes
    delay_s: float = 0.0
    interrupted: bytes | None = None  # sent at once instead, if the host writes before this is due
    absent_s: float = 0.0  # the device restarts, and its port is gone for so long


class Emulator(Protocol):
    def receive(self, data: bytes) -> Sequence[Burst]:
        """Take any piece of the host's stream, and return the replies to the requests that it completes."""


class Wire:
    """Replies on their way to the host, in fragments, each as late as the baud rate makes it."""

    def __init__(
        self,
        emulator: Emulator,
        baud: float = math.inf,
        fragment_bytes: int = 64,
        seed: int = 0,
        speed: float = 1,
    ) -> None:
        self._emulator = emulator
        self._speed = speed  # how many times as fast as a real device and line
        self._byte_s = BITS_PER_BYTE / baud / speed
        self._fragment_bytes = fragment_bytes
        self._random = random.Random(seed)
        self._waiting: deque[tuple[float, Burst]] = deque()
        self.absent_until_s = -math.inf

    @property
    def next_due_s(self) -> float:
        return self._waiting[0][0] if self._waiting else math.inf

    def carry(self, request: bytes, now_s: float) -> None:
        self._waiting = deque(
            (now_s, Burst(burst.interrupted))
            if due_s > now_s and burst.interrupted is not None
            else (due_s, burst)
            for due_s, burst in self._waiting
        )
        for burst in self._emulator.receive(request):
            self._waiting.append((now_s + burst.delay_s / self._speed, burst))
            if burst.absent_s:
                self.absent_until_s = now_s + burst.absent_s / self._speed

    def arrived(self, now_s: float) -> bytes:
        """The next fragment, if one is due."""
        if self.next_due_s > now_s:
            return b""
        due_s, burst = self._waiting.popleft()
        size = self._random.randint(1, self._fragment_bytes)
        if rest := burst.data[size:]:
            self._waiting.appendleft((due_s + size * self._byte_s, Burst(rest)))
        return burst.data[:size]

    def cut(self) -> None:
        self._waiting.clear()


class MemoryLink:
    """A `Link` with no thread and no real waiting: delays and time-outs advance the clock."""

    def __init__(self, wire: Wire, clock: VirtualClock, name: str = "memory") -> None:
        self.name = name
        self._wire = wire
        self._clock = clock
        self._buffer = bytearray()
        self._is_open = False
        self._plugged = True
        self._vanished = False
        self._writes_left = math.inf

    def unplug(self, after_writes: int = 0) -> None:
        """Pull the plug now, or as soon as that many more writes have reached the device."""
        self._writes_left = after_writes or math.inf
        if not after_writes:
            self._plugged, self._vanished = False, self._is_open

    def replug(self) -> None:
        self._plugged, self._writes_left = True, math.inf

    def open(self) -> None:
        # As with a real port, one that was pulled out fails once even if it is back by now.
        if self._vanished or not self._plugged or self._clock.monotonic_s() < self._wire.absent_until_s:
            self.close()
            raise DeviceError(f"serial port {self.name}: the device is unplugged")
        if not self._is_open:
            while self._wire.next_due_s <= self._clock.monotonic_s():
                self._wire.arrived(self._clock.monotonic_s())
            self._is_open = True

    def write(self, data: bytes) -> None:
        self.open()
        self._wire.carry(data, self._clock.monotonic_s())
        self._writes_left -= 1
        if self._writes_left == 0:
            self.unplug()

    def read(self, size: int, timeout_s: float, until: bytes | None = None) -> bytes:
        self.open()
        deadline_s = self._clock.monotonic_s() + timeout_s
        timed_out = False
        while (data := take(self._buffer, size, until, timed_out)) is None:
            timed_out = self._wire.next_due_s > deadline_s
            wake_s = min(self._wire.next_due_s, deadline_s)
            self._clock.advance(max(wake_s - self._clock.monotonic_s(), 0))
            self._buffer += self._wire.arrived(wake_s)
        return data

    def close(self) -> None:
        self._is_open = self._vanished = False
        self._buffer.clear()


class End(Protocol):
    """The device's end of a cable."""

    def open(self) -> None: ...

    def receive(self, timeout_s: float) -> bytes: ...

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class PtyEnd:
    """A pseudo-terminal. Its own name changes at each plugging, so the host opens the link at `path`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._master = self._slave = -1

    def open(self) -> None:
        # The slave stays open here, as reading a master that has none fails.
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        if self._path.is_symlink():
            self._path.unlink()
        self._path.symlink_to(os.ttyname(self._slave))

    def receive(self, timeout_s: float) -> bytes:
        ready = select.select([self._master], [], [], timeout_s)[0]
        return os.read(self._master, CHUNK_BYTES) if ready else b""

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # nobody is reading: a UART would lose it too
            os.write(self._master, data)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)


class PortEnd(SerialLink):
    """A real serial port, with the host at the far end of a null-modem cable."""

    def receive(self, timeout_s: float) -> bytes:
        first = self.read(1, timeout_s)
        return first and first + self.read(CHUNK_BYTES, 0)


class Cable:
    """Serves a wire from a thread, in real time. `lock` is held whenever the emulator runs."""

    def __init__(
        self, wire: Wire, end: End, lock: contextlib.AbstractContextManager[object] | None = None
    ) -> None:
        self._wire = wire
        self._end = end
        self._lock = lock or contextlib.nullcontext()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> "Cable":
        self.replug()
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()

    def replug(self) -> None:
        if self._thread is None:
            self._end.open()
            self._stop.clear()
            self._thread = threading.Thread(target=self._serve, name="cable", daemon=True)
            self._thread.start()

    def unplug(self) -> None:
        if self._thread is not None:
            self._stop.set()
            self._thread.join()
            self._thread = None
            self._wire.cut()
            self._end.close()

    def _serve(self) -> None:
        while not self._stop.is_set():
            try:
                request = self._end.receive(min(max(self._wire.next_due_s - time.monotonic(), 0), IDLE_S))
                if request:
                    with self._lock:
                        self._wire.carry(request, time.monotonic())
                if (absent_s := self._wire.absent_until_s - time.monotonic()) > 0:
                    self._end.close()
                    self._stop.wait(absent_s)
                    self._end.open()
                if fragment := self._wire.arrived(time.monotonic()):
                    self._end.write(fragment)
            except DeviceError:  # a real adapter was pulled out; it is opened again once it is back
                self._stop.wait(IDLE_S)
