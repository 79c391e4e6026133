"""A Dexcom receiver, byte for byte. It shares no code with the driver, so that each checks the other."""

import math
import struct
from binascii import crc_hqx
from collections import defaultdict
from enum import StrEnum

from bolusd.drivers.clock import Clock
from bolusd.hil.devices.cable import Burst

ACK, NAK, INVALID_COMMAND, INVALID_PARAMETER, RECEIVER_ERROR = 1, 2, 3, 4, 6
MANUFACTURING, GLUCOSE, BACKFILL = 0, 4, 18
PAGE_DATA_BYTES = 500
PAGES_KEPT = 230
MAX_REQUEST_BYTES = 1590
REQUEST_GAP_S = 1.0  # after which a half-sent request is forgotten
ANSWER_S = 0.005
LATE_S = 2.5
RECEIVER_EPOCH_S = 1_230_768_000  # 2009-01-01
START_SYSTEM_S = 150_000_000  # far from UTC, as on real receivers
SYSTEM_OFFSET_S = 120_000_000
RECORD_BYTES = {1: 13, 2: 13, 3: 13, 4: 23, 5: 25}
PRODUCTS = {4: "G5MobileReceiver", 5: "OrionReceiver"}
TREND_EDGES_MG_DL_PER_MIN = (3, 2, 1, -1, -2, -3)  # between the arrows, from double up to double down
TREND_NOT_COMPUTABLE = 8
CLEAN, HEAVY_NOISE = 1, 4

MANUFACTURING_XML = (
    b'<ManufacturingParameters SerialNumber="EMULATED01" HardwarePartNumber="MT20649" HardwareRevision="1" '
    b'DateTimeCreated="2013-01-01 00:00:00.000 +00:00" HardwareId="{00000000-0000-0000-0000-000000000000}" />'
)
FIXED_ANSWERS = {
    0x0A: b"",  # ping
    0x19: b"6EMU1",  # transmitter
    0x1B: struct.pack("<H", 0x0409),  # English
    0x21: struct.pack("<I", 90),  # battery, percent
    0x23: struct.pack("<i", SYSTEM_OFFSET_S),
    0x25: b"\x01",  # mg/dL
    0x27: b"\x00",  # not blinded
    0x29: b"\x00",  # 24-hour clock
    0x30: b"\x01",  # charging
}


class CgmFault(StrEnum):
    CORRUPT = "cgm-corrupt"
    LATE = "cgm-late"
    CUT_OFF = "cgm-cut-off"
    ERROR_STATUS = "cgm-error-status"
    SILENT = "cgm-silent"


class DexcomReceiver:
    """`revision` is that of its glucose records: up to 3 for the G4, 4 for the G5, 5 for touchscreen ones."""

    def __init__(self, clock: Clock, revision: int = 2) -> None:
        self._clock = clock
        self._revision = revision
        self._system_less_monotonic_s = START_SYSTEM_S - clock.monotonic_s()
        self._display_offset_s = round(clock.now_s()) - RECEIVER_EPOCH_S - START_SYSTEM_S
        self._records: defaultdict[int, list[bytes]] = defaultdict(list)
        self._records[MANUFACTURING].append(_sealed((bytes(8) + MANUFACTURING_XML).ljust(498, b"\0")))
        self._previous: tuple[float, float] | None = None
        self._input = b""
        self._heard_s = 0.0
        self._faults: list[CgmFault | None] = []
        self._struck = 0

    def record(
        self,
        time_s: float,
        mg_dl: float,
        display_only: bool = False,
        backfilled: bool = False,
        noisy: bool = False,
    ) -> None:
        """Store what was measured at a time on the bench's clock. A value under 20 is a status code."""
        measured_s = self._system_s(time_s - self._clock.now_s())
        stored_s = self._system_s() if backfilled else measured_s
        word = min(round(mg_dl), 0x3FF) | display_only << 15 | backfilled << 13
        trend = (HEAVY_NOISE if noisy else CLEAN) << 4 | self._trend(time_s, mg_dl)
        record = struct.pack("<IIH", stored_s, stored_s + self._display_offset_s, word)
        if self._revision <= 3:
            record += bytes([trend])
        else:
            record += struct.pack("<IIxBx", measured_s, measured_s % 10_000_000, trend)
        if self._revision == 5:
            record += struct.pack("<H", 13)  # no prediction
        self._records[BACKFILL if backfilled else GLUCOSE].append(_sealed(record))
        if not (display_only or backfilled):
            self._previous = (time_s, mg_dl)

    def step_clock(self, seconds: float) -> None:
        self._system_less_monotonic_s += seconds

    def arm(self, fault: CgmFault, times: int = 1, after: int = 0) -> None:
        """Spoil `times` replies, once those already armed and `after` sound ones have gone."""
        self._faults += [None] * after + [fault] * times

    def disarm(self) -> None:
        self._faults.clear()

    def receive(self, data: bytes) -> list[Burst]:
        if self._clock.monotonic_s() - self._heard_s > REQUEST_GAP_S:
            self._input = b""
        self._heard_s = self._clock.monotonic_s()
        self._input += data
        bursts = []
        while request := self._next_request():
            sound = request == _sealed(request[:-2])
            status, payload = self._answer(request[3], request[4:-2]) if sound else (NAK, b"")
            bursts += self._spoiled(_frame(status, payload))
        return bursts

    def _next_request(self) -> bytes:
        while len(self._input) >= 3:
            start, length = struct.unpack_from("<BH", self._input)
            if start != 1 or not 6 <= length <= MAX_REQUEST_BYTES:
                self._input = self._input[1:]
            elif len(self._input) >= length:
                request, self._input = self._input[:length], self._input[length:]
                return request
            else:
                break
        return b""

    def _spoiled(self, frame: bytes) -> list[Burst]:
        fault = self._faults.pop(0) if self._faults else None
        self._struck += fault is not None
        place = self._struck * 37 % (len(frame) - 1) + 1  # a different one each time
        match fault:
            case CgmFault.SILENT:
                return []
            case CgmFault.LATE:
                return [Burst(frame, LATE_S)]
            case CgmFault.CORRUPT:
                frame = frame[:place] + bytes([frame[place] ^ 0x10]) + frame[place + 1 :]
            case CgmFault.CUT_OFF:
                frame = frame[:place]
            case CgmFault.ERROR_STATUS:
                frame = _frame(RECEIVER_ERROR, b"")
        return [Burst(frame, ANSWER_S)]

    def _answer(self, command: int, arguments: bytes) -> tuple[int, bytes]:
        match command:
            case 0x10 | 0x11 | 0x12:
                payload = self._from_database(command, arguments)
                return (ACK, payload) if payload else (INVALID_PARAMETER, b"")
            case 0x0B:
                return ACK, self._firmware_header()
            case 0x0F:
                return ACK, self._partition_info()
            case 0x1D:
                return ACK, struct.pack("<i", self._display_offset_s)
            case 0x1F:
                return ACK, struct.pack("<I", (self._system_s() - SYSTEM_OFFSET_S) % 2**32)
            case 0x22:
                return ACK, struct.pack("<I", self._system_s())
        return (ACK, FIXED_ANSWERS[command]) if command in FIXED_ANSWERS else (INVALID_COMMAND, b"")

    def _from_database(self, command: int, arguments: bytes) -> bytes:
        if len(arguments) != {0x10: 1, 0x11: 6, 0x12: 5}[command]:
            return b""
        kind = arguments[0]
        if kind > 12 and (kind, self._revision) != (BACKFILL, 5):
            return b""
        # Numbered from 0: dexcom_reader finds nothing in a lone page with any other number.
        pages = range(math.ceil(len(self._records[kind]) / self._per_page(kind)))[-PAGES_KEPT:]
        if command == 0x10:
            return struct.pack("<II", pages[0], pages[-1]) if pages else b"\xff" * 8
        first = int.from_bytes(arguments[1:5], "little")
        wanted = range(first, first + (arguments[5] if command == 0x11 else 1))
        if len(wanted) > 4 or any(number not in pages for number in wanted):
            return b""
        payload = b"".join(self._page(kind, number) for number in wanted)
        return payload if command == 0x11 else payload[:28]

    def _page(self, kind: int, number: int) -> bytes:
        first = number * self._per_page(kind)
        records = self._records[kind][first : first + self._per_page(kind)]
        revision = 1 if kind == MANUFACTURING else self._revision
        header = _sealed(struct.pack("<IIBBI12x", first, len(records), kind, revision, number))
        return header + b"".join(records).ljust(PAGE_DATA_BYTES, b"\xff")

    def _per_page(self, kind: int) -> int:
        return 1 if kind == MANUFACTURING else PAGE_DATA_BYTES // RECORD_BYTES[self._revision]

    def _system_s(self, from_now_s: float = 0.0) -> int:
        return math.floor(self._clock.monotonic_s() + self._system_less_monotonic_s + from_now_s + 1e-3)

    def _trend(self, time_s: float, mg_dl: float) -> int:
        if self._previous is None or time_s <= self._previous[0] or min(mg_dl, self._previous[1]) < 40:
            return TREND_NOT_COMPUTABLE
        rate = (mg_dl - self._previous[1]) * 60 / (time_s - self._previous[0])
        return 1 + sum(rate < edge for edge in TREND_EDGES_MG_DL_PER_MIN)

    def _firmware_header(self) -> bytes:
        return (
            "<FirmwareHeader SchemaVersion='1' ApiVersion='2.2.0.0' TestApiVersion='2.4.0.0' "
            f"ProductId='{PRODUCTS.get(self._revision, 'G4Receiver')}' "
            "ProductName='Emulated Dexcom Receiver' SoftwareNumber='SW00000' FirmwareVersion='2.0.1.104' "
            "PortVersion='4.6.4.45' RFVersion='1.0.0.27' DexBootVersion='3'/>"
        ).encode()

    def _partition_info(self) -> bytes:
        return (
            "<PartitionInfo SchemaVersion='1' PageHeaderVersion='1' PageDataLength='500'>"
            "<Partition Name='ManufacturingData' Id='0' RecordRevision='1' RecordLength='500'/>"
            f"<Partition Name='EGVData' Id='4' RecordRevision='{self._revision}' "
            f"RecordLength='{RECORD_BYTES[self._revision]}'/></PartitionInfo>"
        ).encode()


def _sealed(block: bytes) -> bytes:
    return block + struct.pack("<H", crc_hqx(block, 0))


def _frame(status: int, payload: bytes) -> bytes:
    return _sealed(struct.pack("<BHB", 1, len(payload) + 6, status) + payload)
