"""The receiver's frames, pages and records. Integers are little-endian; times count its own seconds."""

import re
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from bolusd.drivers.device import CodecError
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL

FRAME_START = 0x01
FRAME_HEAD_BYTES = 4
MIN_FRAME_BYTES = 6
MAX_FRAME_BYTES = 2118  # four pages
PAGE_HEAD_BYTES = 28
PAGE_BYTES = 528
NO_PAGE = 0xFFFFFFFF

ACK = 1
STATUS_NAMES = {
    2: "not acknowledged",
    3: "invalid command",
    4: "invalid parameter",
    5: "incomplete packet",
    6: "receiver error",
    7: "invalid mode",
}

VALUE_BITS = 0x03FF
DISPLAY_ONLY_BIT = 0x8000
BACKFILLED_BIT = 0x2000
BACKFILL_REVISION = 5
LOWEST_GLUCOSE = 20  # anything less is a sensor's status code


class Command(IntEnum):
    """Reads only. The receiver also takes commands that set, erase and shut down; none can be encoded."""

    PING = 0x0A
    FIRMWARE_HEADER = 0x0B
    PAGE_RANGE = 0x10
    READ_PAGES = 0x11
    SYSTEM_TIME = 0x22


class RecordType(IntEnum):
    MANUFACTURING = 0
    SENSOR = 3
    GLUCOSE = 4
    BACKFILL = 18


ARGUMENTS = {Command.PAGE_RANGE: "<B", Command.READ_PAGES: "<BIB"}

# By revision: record size, and where the trend byte is. No real bytes of revisions 4 and 5 are public.
GLUCOSE_LAYOUTS = {1: (13, 10), 2: (13, 10), 3: (13, 10), 4: (23, 19), 5: (25, 19)}


@dataclass(frozen=True, slots=True)
class Page:
    record_type: int
    revision: int
    number: int
    first_index: int
    count: int
    data: bytes


@dataclass(frozen=True, slots=True)
class GlucoseRecord:
    index: int
    system_s: int  # when the receiver stored it, which for a backfilled record is long after it was measured
    display_s: int
    measured_s: int  # only differences between records are known to mean anything
    value: int
    trend: int
    noise: int
    display_only: bool
    backfilled: bool
    revision: int

    @property
    def mg_dl(self) -> int:
        """Status codes pass unchanged, so that they block a dose; LOW and HIGH become their markers."""
        if self.value < LOWEST_GLUCOSE:
            return self.value
        return min(max(self.value, LOW_MARKER_MG_DL), HIGH_MARKER_MG_DL)


@dataclass(frozen=True, slots=True)
class SensorRecord:
    system_s: int
    display_s: int
    unfiltered: int
    filtered: int
    rssi: int


def encode_request(command: Command, *arguments: int) -> bytes:
    payload = struct.pack(ARGUMENTS.get(command, ""), *arguments)
    body = struct.pack("<BHB", FRAME_START, MIN_FRAME_BYTES + len(payload), Command(command)) + payload
    return body + struct.pack("<H", crc_hqx(body, 0))


def frame_length(head: bytes) -> int:
    """The whole length of the frame that begins with these bytes."""
    start, length, _ = _unpack("<BHB", head[:FRAME_HEAD_BYTES], "frame header")
    if start != FRAME_START or not MIN_FRAME_BYTES <= length <= MAX_FRAME_BYTES:
        raise CodecError("the reply does not begin as a frame")
    return int(length)


def decode_reply(frame: bytes) -> bytes:
    """The payload of one whole acknowledging frame."""
    if (length := frame_length(frame)) != len(frame):
        raise CodecError(f"the reply has {len(frame)} bytes, not {length}")
    body = _checked(frame, "reply")
    if (status := body[3]) != ACK:
        raise CodecError(f"the receiver answered '{STATUS_NAMES.get(status, status)}'")
    return body[FRAME_HEAD_BYTES:]


def decode_system_time(payload: bytes) -> int:
    return int(_unpack("<I", payload, "system time")[0])


def decode_page_range(payload: bytes) -> range:
    first, last = _unpack("<II", payload, "page range")
    if first == last == NO_PAGE:
        return range(0)
    if not first <= last < NO_PAGE:
        raise CodecError(f"the page range {first} to {last} is impossible")
    return range(first, last + 1)


def decode_attributes(xml: bytes) -> dict[str, str]:
    """The attributes of the one element in a firmware header or a manufacturing record."""
    pairs = re.findall(rb"""\s(\w+)=(['"])([ -~]*?)\2""", xml)
    return {name.decode(): value.decode() for name, _, value in pairs}


def decode_page(page: bytes) -> Page:
    if len(page) != PAGE_BYTES:
        raise CodecError(f"the page has {len(page)} bytes, not {PAGE_BYTES}")
    header = _checked(page[:PAGE_HEAD_BYTES], "page header")
    first_index, count, record_type, revision, number = struct.unpack_from("<IIBBI", header)
    return Page(record_type, revision, number, first_index, count, page[PAGE_HEAD_BYTES:])


def decode_glucose(page: Page) -> list[GlucoseRecord]:
    """Oldest first."""
    if page.revision not in GLUCOSE_LAYOUTS:
        raise CodecError(f"glucose records of revision {page.revision} are not supported")
    size, trend_at = GLUCOSE_LAYOUTS[page.revision]
    records = []
    for index, raw in enumerate(
        _records(page, size, RecordType.GLUCOSE, RecordType.BACKFILL), page.first_index
    ):
        system_s, display_s, word = struct.unpack_from("<IIH", raw)
        has_backfill = page.revision >= BACKFILL_REVISION
        record = GlucoseRecord(
            index=index,
            system_s=system_s,
            display_s=display_s,
            measured_s=struct.unpack_from("<I", raw, 10)[0] if has_backfill else system_s,
            value=word & VALUE_BITS,
            trend=raw[trend_at] & 0x0F,
            noise=raw[trend_at] >> 4 & 0x07,
            display_only=bool(word & DISPLAY_ONLY_BIT),
            backfilled=page.record_type == RecordType.BACKFILL
            or (has_backfill and bool(word & BACKFILLED_BIT)),
            revision=page.revision,
        )
        records.append(record)
    return records


def decode_sensor(page: Page) -> list[SensorRecord]:
    return [SensorRecord(*struct.unpack("<IIIIbx", raw)) for raw in _records(page, 20, RecordType.SENSOR)]


def decode_manufacturing(page: Page) -> list[dict[str, str]]:
    return [decode_attributes(raw[8:]) for raw in _records(page, 500, RecordType.MANUFACTURING)]


def _records(page: Page, size: int, *types: RecordType) -> list[bytes]:
    if page.record_type not in types:
        raise CodecError(f"page {page.number} holds records of type {page.record_type}")
    if page.count * size > len(page.data):
        raise CodecError(f"page {page.number} cannot hold {page.count} records")
    return [
        _checked(page.data[start : start + size], "record") for start in range(0, page.count * size, size)
    ]


def _checked(block: bytes, what: str) -> bytes:
    """A block without its closing CRC-16/XMODEM."""
    if crc_hqx(block[:-2], 0) != int.from_bytes(block[-2:], "little"):
        raise CodecError(f"the {what} fails its CRC")
    return block[:-2]


def _unpack(layout: str, data: bytes, what: str) -> tuple[Any, ...]:
    if len(data) != struct.calcsize(layout):
        raise CodecError(f"the {what} has {len(data)} bytes, not {struct.calcsize(layout)}")
    return struct.unpack(layout, data)
