import contextlib
import json
import struct
from binascii import crc_hqx
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.drivers.device import CodecError
from bolusd.drivers.dexcom import codec
from bolusd.drivers.dexcom.codec import Command, RecordType


def sealed(block):
    return block + struct.pack("<H", crc_hqx(block, 0))


def frame(payload, status=1):
    return sealed(struct.pack("<BHB", 1, len(payload) + 6, status) + payload)


def page(records, revision=2, kind=4, count=None):
    header = struct.pack("<IIBBI12x", 76, len(records) if count is None else count, kind, revision, 2)
    return sealed(header) + b"".join(records).ljust(500, b"\xff")


def glucose(*arguments, **options):
    return codec.decode_glucose(codec.decode_page(page(*arguments, **options)))


def iso(seconds):
    return (datetime(2009, 1, 1) + timedelta(seconds=seconds)).isoformat()


@pytest.fixture
def captures(shared):
    return shared / "devices" / "captures" / "dexcom"


@pytest.fixture
def frames(captures):
    entries = json.loads((captures / "reply_frames.json").read_text())
    return {e["name"]: (codec.decode_reply(bytes.fromhex(e["frame_hex"])), e) for e in entries}


def captured_page(captures, name):
    decoded = codec.decode_page(bytes.fromhex((captures / "pages" / f"{name}.data").read_text()))
    assert f"{decoded.record_type}.{decoded.number}" == name
    return decoded, json.loads((captures / "pages" / f"{name}.json").read_text())[::-1]


def times(entry):
    return entry["Timestamp"]["SystemTime"][:19], entry["Timestamp"]["DisplayTime"][:19]


def test_no_capture_is_left_out(captures, frames):
    assert {path.stem for path in captures.glob("pages/*.data")} == {"0.0", "3.469", "4.312"}
    assert set(frames) == {"firmware_header", "page_range", "manufacturing_page", "egv_four_pages"}


def test_captured_glucose_page(captures):
    decoded, expected = captured_page(captures, "4.312")
    found = [
        (iso(r.system_s), iso(r.display_s), r.value, r.display_only, r.noise, r.trend)
        for r in codec.decode_glucose(decoded)
    ]
    keys = ("Glucose", "DisplayOnly", "Noise", "Trend")
    assert found == [(*times(e), *(e["EGV"][key] for key in keys)) for e in expected]


def test_captured_sensor_page(captures):
    decoded, expected = captured_page(captures, "3.469")
    found = [
        (iso(r.system_s), iso(r.display_s), r.unfiltered, r.filtered, r.rssi)
        for r in codec.decode_sensor(decoded)
    ]
    assert found == [
        (*times(e), *(e["Sensor"][k] for k in ("Unfiltered", "Filtered", "RSSI"))) for e in expected
    ]


def test_captured_manufacturing_page(captures):
    decoded, expected = captured_page(captures, "0.0")
    assert codec.decode_manufacturing(decoded) == [entry["XML"] for entry in expected]


def test_captured_short_frames(frames):
    payload, entry = frames["firmware_header"]
    assert entry["expected_upstream"].items() <= codec.decode_attributes(payload).items()
    payload, entry = frames["page_range"]
    pages = codec.decode_page_range(payload)
    assert {"first": pages[0], "last": pages[-1]} == entry["expected_upstream"]
    payload, entry = frames["manufacturing_page"]
    records = codec.decode_manufacturing(codec.decode_page(payload))
    assert len(records) == entry["expected_upstream"]["record_count"]
    assert records[0]["HardwareRevision"] == "14"


def test_captured_frame_of_four_pages(frames):
    payload, entry = frames["egv_four_pages"]
    pages = [codec.decode_page(payload[start : start + 528]) for start in range(0, len(payload), 528)]
    found = [
        (p.number, r.index, iso(r.system_s), iso(r.display_s), r.value, r.display_only, r.trend, r.noise)
        for p in pages
        for r in codec.decode_glucose(p)
    ]
    keys = ("page", "index", "system_time", "display_time", "glucose", "display_only", "trend", "noise")
    assert found == [tuple(row[key] for key in keys) for row in entry["decoded_here"]]
    assert len(found) == entry["expected_upstream"]["record_count"]


@pytest.mark.parametrize(
    ("request_", "traced"),
    [
        ((Command.PING,), "0106000A5E65"),
        ((Command.PAGE_RANGE, RecordType.GLUCOSE), "01070010048BB8"),
        ((Command.SYSTEM_TIME,), "0106002234C0"),
        ((Command.READ_PAGES, RecordType.GLUCOSE, 1465, 4), "010C001104B9050000046D29"),
    ],
)
def test_requests_equal_those_of_the_vendors_program(request_, traced):
    assert codec.encode_request(*request_) == bytes.fromhex(traced)


def test_traced_replies():
    def payload(text):
        return codec.decode_reply(bytes.fromhex(text))

    assert codec.decode_page_range(payload("010E0001DA040000C00500002785")) == range(1242, 1473)
    assert not codec.decode_page_range(payload("010E0001FFFFFFFFFFFFFFFFCD1D"))
    assert codec.decode_system_time(payload("010A0001C9C5D708A09E")) == 148358601


@pytest.mark.parametrize("code", [0x1A, 0x1C, 0x1E, 0x20, 0x24, 0x26, 0x28, 0x2A, 0x2D, 0x2E, 0x2F, 0x3C])
def test_no_write_can_be_encoded(code):
    with pytest.raises(ValueError, match="not a valid Command"):
        codec.encode_request(code)


@pytest.mark.parametrize(
    ("value", "mg_dl"),
    [(0, 0), (5, 5), (19, 19), (20, 39), (39, 39), (40, 40), (400, 400), (401, 401), (1023, 401)],
)
def test_codes_and_markers(value, mg_dl):
    assert glucose([sealed(struct.pack("<IIHB", 1, 2, value, 0x14))])[0].mg_dl == mg_dl


def test_newer_layouts():
    body = struct.pack("<IIHIIBBB", 900, 2, 0x6000 | 123, 600, 7, 0xEE, 0xA5, 6)
    (g5,) = glucose([sealed(body)], revision=4)
    (g6,) = glucose([sealed(body + b"\x0d\x00")], revision=5)
    assert (g5.value, g5.trend, g5.noise, g5.backfilled, g5.measured_s) == (123, 5, 2, False, 900)
    assert (g6.value, g6.trend, g6.noise, g6.backfilled, g6.measured_s) == (123, 5, 2, True, 600)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"revision": 0}, "revision 0"),
        ({"revision": 6}, "revision 6"),
        ({"count": 39}, "cannot hold"),
        ({"count": 2**32 - 1}, "cannot hold"),
        ({"count": 1}, "record fails its CRC"),
        ({"kind": 3}, "type 3"),
    ],
)
def test_unsound_pages_are_named(options, message):
    with pytest.raises(CodecError, match=message):
        glucose([], **options)


def test_an_error_status_and_a_backward_range_are_named():
    with pytest.raises(CodecError, match="receiver error"):
        codec.decode_reply(frame(b"", status=6))
    with pytest.raises(CodecError, match="impossible"):
        codec.decode_page_range(struct.pack("<II", 3, 2))


@given(st.binary(max_size=600), st.data())
def test_a_frame_decodes_whole_and_unchanged_or_not_at_all(payload, data):
    whole = frame(payload)
    assert codec.decode_reply(whole) == payload
    place = data.draw(st.integers(0, len(whole) - 1))
    changed = whole[:place] + bytes([whole[place] ^ data.draw(st.integers(1, 255))]) + whole[place + 1 :]
    for spoiled in (changed, whole[:place], whole + b"\0"):
        with pytest.raises(CodecError):
            codec.decode_reply(spoiled)


@given(
    st.lists(st.tuples(st.integers(0, 2**32 - 1), st.integers(0, 2**16 - 1)), min_size=1, max_size=38),
    st.data(),
)
def test_a_page_keeps_its_values_and_shows_any_changed_byte(rows, data):
    whole = page([sealed(struct.pack("<IIHB", time, 0, word, 0)) for time, word in rows])
    records = codec.decode_glucose(codec.decode_page(whole))
    assert [(r.system_s, r.value, r.display_only) for r in records] == [
        (t, w % 1024, w >= 2**15) for t, w in rows
    ]
    changed = bytearray(whole)
    changed[data.draw(st.integers(0, 27 + 13 * len(rows)))] ^= data.draw(st.integers(1, 255))
    with pytest.raises(CodecError):
        codec.decode_glucose(codec.decode_page(bytes(changed)))


@given(st.binary(max_size=500), st.integers(0, 6), st.sampled_from(RecordType), st.integers(0, 40))
def test_any_bytes_give_a_value_or_a_codec_error(noise, revision, kind, count):
    for decode in (codec.decode_reply, codec.decode_page_range, codec.decode_system_time, codec.decode_page):
        with contextlib.suppress(CodecError):
            assert decode(noise) is not None
    for decode in (codec.decode_glucose, codec.decode_sensor, codec.decode_manufacturing):
        with contextlib.suppress(CodecError):
            assert len(decode(codec.decode_page(page([noise], revision, kind, count)))) == count
