"""History pages, and the records on them."""

import binascii
from dataclasses import dataclass
from enum import IntEnum

from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.messages import HALF_HOUR_S, RATE_COUNTS_PER_U, Model, stamp_s

PAGE_BYTES = 1022
PAGES = 36
FRAGMENTS = 16
LAST_FRAGMENT = 0x80


class Kind(IntEnum):
    BOLUS = 0x01
    PRIME = 0x03
    ALARM = 0x06
    DAILY_TOTAL = 0x07
    ALARM_CLEARED = 0x0C
    TEMP_DURATION = 0x16
    OLD_TIME = 0x17
    NEW_TIME = 0x18
    SUSPEND = 0x1E
    RESUME = 0x1F
    REWIND = 0x21
    TEMP_RATE = 0x33
    BASAL_SEGMENT = 0x7B


_TYPES_BY_LENGTH = {
    7: "0A 0C 14 16 17 18 19 1A 1B 1C 1E 1F 20 21 22 23 24 25 27 2C 2D 31 32 34 35 3A 3B 43 44 51 52"
    "57 5D 5E 5F 60 61 62 63 64 65 66 6A 6F 7C 7E 83",
    8: "0B 33 41 42 53 7F",
    9: "06 40 67 68 69",
    10: "03 39 3F 7B",
    12: "56 81 82",
    19: "2F",
    21: "26 29 36 3C",
    37: "7D",
    38: "6C",
    39: "4F",
    44: "6D",
    52: "6E",
    64: "54",
    107: "2E",
    152: "08 09",
}
_LENGTHS = {kind: length for length, kinds in _TYPES_BY_LENGTH.items() for kind in bytes.fromhex(kinds)}
_OLD_AND_NEW_LENGTHS = {0x01: (9, 13), 0x07: (7, 10), 0x5A: (124, 144), 0x5B: (20, 22)}
_SENSOR_SETUP = 0x50
_PREDICTIVE_ALERTS = 0x55
_SELF_SIZED = (0x30, 0x5C)  # lists of earlier boluses, not new insulin
_UNDATED = (*_SELF_SIZED, 0x07, 0x6C, 0x6D, 0x6E)  # the totals name a day, not when they were written
_STAMP_OFFSETS = {0x03: 5, 0x06: 4, 0x0B: 3}
_NEEDED = frozenset(Kind)


@dataclass(frozen=True, slots=True)
class Record:
    kind: int
    offset: int  # on its page
    stamp_s: int | None
    data: bytes


@dataclass(frozen=True, slots=True)
class Page:
    records: tuple[Record, ...]  # in the order written, which is not quite the order of their times
    fault: str | None = None  # why whatever follows these records is unknown

    def continues(self, earlier: "Page") -> bool:
        """Whether this is the same page as `earlier`, read again. A bolus's bytes change as it runs."""
        return 0 < len(earlier.records) <= len(self.records) and all(
            (old.kind, old.offset, old.stamp_s) == (new.kind, new.offset, new.stamp_s)
            for old, new in zip(earlier.records, self.records, strict=False)
        )


@dataclass(frozen=True, slots=True)
class BolusFields:
    programmed_mu: int
    delivered_mu: int
    duration_s: float


def page_crc(data: bytes) -> bytes:
    return binascii.crc_hqx(data, 0xFFFF).to_bytes(2)


def decode_page(page: bytes, model: Model) -> Page:
    """Records have no length field, so nothing after an unknown one can be read."""
    data = page[:PAGE_BYTES]
    if len(data) < PAGE_BYTES or page[PAGE_BYTES:] != page_crc(data):
        raise CodecError("a history page fails its checksum")
    records: list[Record] = []
    offset, end = 0, len(data.rstrip(b"\0"))
    while offset < end:
        if data[offset] == 0:
            offset += 1
            continue
        try:
            records.append(_record_at(data, offset, model))
        except CodecError as error:
            return Page(tuple(records), str(error))
        offset += len(records[-1].data)
    return Page(tuple(records))


def bolus_fields(record: Record, model: Model) -> BolusFields:
    data = record.data
    programmed, delivered = (data[1:3], data[3:5]) if model.is_new else (data[1:2], data[2:3])
    return BolusFields(
        int.from_bytes(programmed) * model.count_mu,
        int.from_bytes(delivered) * model.count_mu,
        data[-6] * HALF_HOUR_S,
    )


def temp_rate(record: Record) -> tuple[float, bool]:
    """The amount, and whether it is a percentage rather than U/h."""
    data = record.data
    return (data[1], True) if data[7] >> 3 else (((data[7] & 7) << 8 | data[1]) / RATE_COUNTS_PER_U, False)


def temp_duration_s(record: Record) -> float:
    return record.data[1] * HALF_HOUR_S


def segment_u_per_h(record: Record) -> float:
    return int.from_bytes(record.data[8:10], "little") / RATE_COUNTS_PER_U


def prime_u(record: Record) -> float:
    return record.data[4] / 10


def alarm_code(record: Record) -> int:
    return record.data[1]


def _record_at(page: bytes, offset: int, model: Model) -> Record:
    kind = page[offset]
    length = _length(page[offset : offset + 2], model)
    data = page[offset : offset + length]
    if len(data) < length:
        raise CodecError("a history record runs past the end of its page")
    if kind in _UNDATED:
        return Record(kind, offset, None, data)
    at = length - 5 if kind == Kind.BOLUS else _STAMP_OFFSETS.get(kind, 2)
    try:
        return Record(kind, offset, _stamp_s(data[at : at + 5]), data)
    except CodecError:
        if kind in _NEEDED:
            raise
        return Record(kind, offset, None, data)


def _length(head: bytes, model: Model) -> int:
    kind = head[0]
    if kind in _LENGTHS:
        return _LENGTHS[kind]
    if kind in _OLD_AND_NEW_LENGTHS:
        return _OLD_AND_NEW_LENGTHS[kind][model.is_new]
    if kind in _SELF_SIZED:
        return max(head[-1], 2)
    if kind == _PREDICTIVE_ALERTS:
        return 7 + 3 * max(head[-1] - 1, 0)
    if kind == _SENSOR_SETUP:
        return 41 if model.family >= 51 else 37
    raise CodecError(f"a history record has the unknown type {kind:02X}")


def _stamp_s(stamp: bytes) -> int:
    second, minute, hour, day, year = stamp  # the month lies in the spare bits of the first two
    month = second >> 6 << 2 | minute >> 6
    return stamp_s(2000 + (year & 0x7F), month, day & 0x1F, hour & 0x1F, minute & 0x3F, second & 0x3F)
