import pytest

from bolusd.drivers.device import DeviceError
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import Burst, MemoryLink, Wire


class Echo:
    def __init__(self, delay_s=0.0, interrupted=None):
        self.heard = b""
        self._timing = (delay_s, interrupted)

    def receive(self, data):
        self.heard += data
        return [Burst(data, *self._timing)]


def linked(emulator, **options):
    clock = VirtualClock(0)
    return MemoryLink(Wire(emulator, **options), clock), clock


def test_a_reply_comes_in_fragments_at_the_baud_rate():
    link, clock = linked(Echo(), baud=1000, fragment_bytes=4)
    link.write(bytes(range(100)))
    first = link.read(100, 0)
    assert 1 <= len(first) <= 4
    assert first + link.read(100 - len(first), 5) == bytes(range(100))
    assert clock.now_s() == pytest.approx(1, abs=0.05)


def test_a_late_reply_costs_the_time_out_and_still_comes():
    link, clock = linked(Echo(delay_s=3))
    link.write(b"a")
    assert (link.read(1, 2), clock.now_s()) == (b"", 2)
    assert (link.read(1, 2), clock.now_s()) == (b"a", 3)


def test_a_write_interrupts_a_reply_that_allows_it():
    link, _ = linked(Echo(delay_s=3, interrupted=b"!"))
    link.write(b"a")
    link.write(b"b")
    assert link.read(2, 5) == b"!b"


def test_unplugging_after_a_write_loses_only_the_reply():
    echo = Echo()
    link, _ = linked(echo)
    link.unplug(after_writes=1)
    link.write(b"a")
    for use in (lambda: link.read(1, 1), lambda: link.write(b"b")):
        with pytest.raises(DeviceError, match="unplugged"):
            use()
    link.replug()
    link.write(b"c")
    assert (echo.heard, link.read(9, 1)) == (b"ac", b"c")
