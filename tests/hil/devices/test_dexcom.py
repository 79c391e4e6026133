import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.dexcom import DexcomReceiver
from tests.drivers.dexcom.test_codec import frame


def answer(receiver, request):
    return b"".join(burst.data for byte in request for burst in receiver.receive(bytes([byte])))


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("0106000A5E65", "0106000135D4"),
        ("01070010092669", "010E0001FFFFFFFFFFFFFFFFCD1D"),
        ("01060025D3B0", "01070001016CD8"),
    ],
)
def test_it_answers_as_a_traced_receiver_did(request_, reply):
    assert answer(DexcomReceiver(VirtualClock(1.8e9)), bytes.fromhex(request_)) == bytes.fromhex(reply)


def test_it_refuses_a_bad_crc_an_erase_and_an_absent_page():
    receiver = DexcomReceiver(VirtualClock(1.8e9))
    requests = [bytes.fromhex("0106000A0000"), frame(b"", 0x2D), frame(bytes.fromhex("040900000001"), 0x11)]
    assert [answer(receiver, request) for request in requests] == [frame(b"", status) for status in (2, 3, 4)]


@given(st.binary(max_size=40), st.integers(0, 0x40), st.binary(max_size=7))
def test_it_recovers_from_any_input(noise, command, arguments):
    clock = VirtualClock(1.8e9)
    receiver = DexcomReceiver(clock)
    answer(receiver, frame(arguments, command) + noise)
    clock.advance(2)
    assert answer(receiver, frame(b"", 0x0A)) == frame(b"")
