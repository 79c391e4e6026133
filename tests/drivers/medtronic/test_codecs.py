import contextlib
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic import history, messages, rfspy, therapy
from bolusd.drivers.medtronic.history import Kind
from bolusd.drivers.medtronic.messages import Command, Model
from bolusd.drivers.medtronic.packets import (
    Packet,
    crc8,
    decode_4b6b,
    decode_packet,
    encode_4b6b,
    encode_packet,
    long_body,
)
from bolusd.drivers.medtronic.timeline import lay_out
from bolusd.hil.devices.medtronic_history import sealed

OLD, NEW = Model(522), Model(523)
h = bytes.fromhex
models = st.sampled_from([Model(515), OLD, NEW, Model(754)])
packets = st.builds(
    Packet,
    st.from_regex("[0-9]{6}", fullmatch=True),
    st.integers(0, 255),
    st.binary(min_size=1, max_size=1) | st.binary(min_size=65, max_size=65),
)


def stamp(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def test_checksums_of_the_standard_text():
    assert crc8(b"123456789") == 0xEA
    assert history.page_crc(b"123456789") == h("29B1")


@pytest.mark.parametrize(
    ("command", "body", "head", "tail"),
    [
        (Command.MODEL, b"\0", "68 D5 55", "58 D5"),
        (Command.WAKE, b"\0", "94 D5 55", "5A 35"),
        (Command.BOLUS, b"\0", "D3 25 55", "96 A5"),
        (Command.ACK, b"\0", "56 65 55", "35 A5"),
        (Command.NAK, b"\x0c", "C6 55 6C", "B3 15"),
        (Command.BOLUS, messages.encode_bolus(1100, NEW), "D3 25 72 55 5C AC", "72 A5"),
        (Command.BOLUS, messages.encode_bolus(1100, OLD), "D3 25 71 54 B5", "59 A5"),
        (Command.HISTORY, messages.encode_arguments(b"\0"), "69 55 71", "C4 B5"),
    ],
)
def test_packets_on_the_air(command, body, head, tail):
    expected = h("A9 6C 72 8F 49 66" + head).ljust(9 if len(body) == 1 else 105, b"\x55") + h(tail)
    assert encode_packet(Packet("123456", command, body)) == expected


def test_requests_to_the_stick():
    coded = encode_packet(Packet("123456", Command.MODEL))
    assert rfspy.send_and_listen(coded, 500) == h("05 00 00 00 00 000001F4 00 A96C728F496668D55558D5 00")
    assert rfspy.set_frequency(916_600_000) == [h("060926"), h("060A31"), h("060B11")]


def test_a_signal_byte_is_told_from_a_status_byte_by_length():
    assert [rfspy.decode_heard(h(reply)) for reply in ("AA00", "BB00", "CC00")] == [None] * 3
    assert rfspy.decode_heard(h("AA 01 A9 6C 00")) == rfspy.Heard(h("A96C"), -116)


@pytest.mark.parametrize("text", [b"subg_rfspy 0.6\0", b"subg_rfspy 2.2\0", b"\xff\x1b[2J\0"])
def test_other_firmware_is_refused(text):
    with pytest.raises(CodecError, match="needs subg_rfspy") as error:
        rfspy.decode_firmware(text)
    assert str(error.value).isprintable()


def test_the_clock():
    assert messages.decode_clock(long_body(h("07 17 2D 01 07E0 0B 06"))) == stamp("2016-11-06T23:45:01")


def test_one_family_is_never_read_as_the_other():
    for model, body in ((OLD, "04 00 00 17 AA"), (NEW, "02 05 46")):
        with pytest.raises(CodecError):
            messages.decode_reservoir_mu(long_body(h(body)), model)


@pytest.mark.parametrize(
    ("model", "refused_mu"),
    [(OLD, [-100, 0, 25, 150, 25_100, 25_600]), (NEW, [-25, 0, 10, 1025, 1475, 10_050, 25_100])],
)
def test_a_dose_off_the_steps_is_refused_and_not_rounded(model, refused_mu):
    for dose_mu in refused_mu:
        with pytest.raises(CodecError):
            messages.encode_bolus(dose_mu, model)


@pytest.mark.parametrize(("model", "count_mu", "doses"), [(OLD, 100, 250), (NEW, 25, 40 + 180 + 150)])
def test_every_dose_that_encodes_is_exact(model, count_mu, doses):
    encoded = {}
    for dose_mu in range(26_000):
        with contextlib.suppress(CodecError):
            encoded[dose_mu] = messages.encode_bolus(dose_mu, model)
    assert len(encoded) == doses
    assert all(int.from_bytes(body[1 : 1 + body[0]]) * count_mu == mu for mu, body in encoded.items())


def test_nothing_after_an_unknown_record_is_read():
    bolus = h("01 0A 0A 00 4A 6B 34 1D 10")
    page = history.decode_page(sealed(bolus + b"\0" + bolus + b"\xf3" + bolus), OLD)
    assert [record.offset for record in page.records] == [0, 10]
    assert "unknown type F3" in page.fault


@pytest.mark.parametrize(
    ("records", "fault"),
    [(h("01 0A 0A 00 00 00 00 00 10"), "date"), (bytes(1020) + h("01 0A"), "past the end")],
)
def test_a_bolus_that_cannot_be_read_spoils_its_page(records, fault):
    assert fault in history.decode_page(sealed(records), OLD).fault


@given(st.binary(max_size=100))
def test_the_line_code_goes_there_and_back_without_a_zero(data):
    assert decode_4b6b(encode_4b6b(data)) == data
    assert 0 not in encode_4b6b(data)


@given(packets, st.data())
def test_a_packet_with_a_wrong_bit_or_cut_short_never_decodes_to_another(packet, data):
    coded = encode_packet(packet)
    assert decode_packet(coded) == packet
    bit = data.draw(st.integers(4, 8 * len(coded) - 1))  # the last four are spare
    for spoiled in ((int.from_bytes(coded) ^ 1 << bit).to_bytes(len(coded)), coded[:-2]):
        with pytest.raises(CodecError):
            decode_packet(spoiled)


@given(st.binary(max_size=120), st.sampled_from([2, 3, 4, 6, 7, 9, 21, 25]), models)
def test_any_bytes_give_a_value_or_a_codec_error(noise, length, model):
    for data in (noise, encode_4b6b(noise), long_body(bytes([length]) + noise[:64])):
        for decode, *more in (
            (decode_packet,),
            (rfspy.decode_heard,),
            (rfspy.decode_firmware,),
            (messages.decode_model,),
            (messages.decode_clock,),
            (messages.decode_status,),
            (messages.decode_battery,),
            (messages.decode_temp_basal,),
            (messages.decode_reservoir_mu, model),
            (messages.decode_settings, model),
            (history.decode_page, model),
        ):
            with contextlib.suppress(CodecError):
                decode(data, *more)


@given(st.binary(max_size=1022), models, st.integers(0, 1023))
def test_any_sealed_page_decodes_and_any_changed_one_does_not(noise, model, place):
    page = bytearray(sealed(noise))
    for record in history.decode_page(bytes(page), model).records:
        assert page[record.offset :].startswith(record.data)
    page[place] ^= 0x40
    with pytest.raises(CodecError):
        history.decode_page(bytes(page), model)


LAYOUTS = {
    Kind.BOLUS: (3, 0),
    Kind.PRIME: (4, 0),
    Kind.ALARM: (3, 0),
    Kind.TEMP_RATE: (1, 1),
    Kind.BASAL_SEGMENT: (1, 3),
}


@st.composite
def old_records(draw):
    kind = draw(st.sampled_from([kind for kind in Kind if kind is not Kind.DAILY_TOTAL]))
    before, after = (draw(st.binary(min_size=size, max_size=size)) for size in LAYOUTS.get(kind, (1, 0)))
    return bytes([kind, *before, 0, 0x40 | draw(st.integers(0, 59)), draw(st.integers(0, 23)), 1, 16, *after])


@given(st.lists(old_records(), max_size=40))
def test_records_in_any_order_give_a_state_of_the_promised_shape(records):
    now_s = 1e9
    page = history.decode_page(sealed(b"".join(records)), OLD)
    entries = lay_out([page], OLD, stamp("2016-01-02T00:00"), now_s).entries
    keys = [bolus.key for bolus in therapy.boluses(entries, OLD, 0)]
    edges = [edge for span in therapy.temp_basals(entries, 0, now_s) for edge in (span.start_s, span.end_s)]
    assert len(page.records) == len(records)
    assert len(set(keys)) == len(keys)
    assert [*edges, now_s] == sorted([*edges, now_s])


def test_a_sound_packet_from_a_meter_is_not_the_pumps():
    plain = h("A5 12 34 56 06 00")
    with pytest.raises(CodecError, match="another kind of device"):
        decode_packet(encode_4b6b(plain + bytes([crc8(plain)])))
