import pytest

from bolusd.drivers import serial_link
from bolusd.drivers.device import DeviceError
from bolusd.drivers.serial_link import SerialLink, drain
from bolusd.hil.devices.cable import PtyEnd

PATIENCE_S = 20


@pytest.fixture
def ends(tmp_path):
    device = PtyEnd(tmp_path / "port")
    device.open()
    link = SerialLink(str(tmp_path / "port"), 19200)
    link.open()
    yield device, link
    link.close()
    device.close()


def test_every_byte_value_passes_and_a_read_ends_where_it_is_told(ends):
    device, link = ends
    device.write(bytes(range(256)))
    assert link.read(256, PATIENCE_S, until=b"\x0d") == bytes(range(14))
    assert link.read(2, PATIENCE_S, until=b"\xff") == b"\x0e\x0f"
    assert link.read(239, PATIENCE_S) == bytes(range(16, 255))
    assert link.read(9, 0.05) == b"\xff"
    assert link.read(1, 0) == b""


def test_a_second_user_is_refused(ends):
    with pytest.raises(DeviceError, match="another program"):
        SerialLink(ends[1].name, 19200).open()


@pytest.mark.parametrize("use", [lambda link: link.read(1, PATIENCE_S), lambda link: link.write(b"x")])
def test_a_port_that_vanished_fails_once_and_is_reopened(ends, use):
    device, link = ends
    device.close()
    device.open()
    with pytest.raises(DeviceError, match=link.name):
        use(link)
    link.write(b"a")
    assert device.receive(PATIENCE_S) == b"a"


def test_a_stalled_write_ends(ends, monkeypatch):
    monkeypatch.setattr(serial_link, "WRITE_TIMEOUT_S", 0.05)
    ends[1].close()
    with pytest.raises(DeviceError, match="Write timeout"):
        ends[1].write(bytes(1_000_000))


@pytest.mark.parametrize("name", ["absent", "file", ".", "nul\0"])
def test_what_is_no_port_gets_a_message(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(DeviceError, match="serial port"):
        SerialLink(f"{tmp_path}/{name}", 19200).write(b"x")
    assert (tmp_path / "file").read_bytes() == b""


def test_draining_is_bounded(ends):
    device, link = ends
    device.write(b"left over")
    with pytest.raises(DeviceError, match="does not stop sending"):
        drain(link, 0.2, rounds=1)
    assert drain(link, 0.01) == b""
