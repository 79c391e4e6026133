"""A virtual pump's events, written onto history pages as a Medtronic pump writes them."""

import math
import time
from enum import Enum, auto

from bolusd.drivers.medtronic.history import PAGE_BYTES, PAGES, Kind, page_crc
from bolusd.drivers.medtronic.messages import HALF_HOUR_S, RATE_COUNTS_PER_U, Model
from bolusd.hil.devices.pump import Alarm, Bolus, Event, Happening, VirtualPump
from bolusd.safety.records import HOUR_S, MINUTE_S

DAY_S = 24 * HOUR_S
LATE_RECORD_S = 3 * MINUTE_S
ALARM_CODES = {
    Alarm.CLOCK_LOST: 0x03,
    Alarm.OCCLUSION: 0x04,
    Alarm.BATTERY: 0x05,
    Alarm.SOFTWARE: 52,  # shown as A52
    Alarm.EMPTY: 0x3E,
}
PLAIN_KINDS = {
    Happening.SUSPENDED: Kind.SUSPEND,
    Happening.RESUMED: Kind.RESUME,
    Happening.REWOUND: Kind.REWIND,
}
ALARM_TONE_CHANGED = 0x63
UNKNOWN_KIND = 0xF3
# Kind, second byte and the bytes after the date, as Tidepool's uploader sizes them: the maximum basal, a remote's
# ID, a code update, three predictive alerts, and the two settings of low suspend.
RARE_RECORDS = ((0x25, 1, 0), (0x27, 1, 0), (0x29, 1, 14), (0x55, 3, 6), (0x7E, 1, 0), (0x7F, 1, 1))


class Listing(Enum):
    """When a bolus's record appears. Accounts of real pumps differ."""

    AT_END = auto()
    LATE = auto()
    GROWING = auto()
    TWICE = auto()  # growing, and once more after a change of the clock


class HistoryWriter:
    def __init__(self, pump: VirtualPump, model: Model) -> None:
        self.listings: dict[int, Listing] = {}  # by bolus number, where not the model's usual way
        self._pump, self._model = pump, model
        self._pages = [bytearray()]  # newest first
        self._events_seen = 0
        self._basal_u_per_h = pump.basal_u_per_h
        self._midnight_s: float | None = None
        self._growing: dict[int, tuple[bytearray, int]] = {}
        self._late: list[tuple[float, int]] = []

    def pages(self) -> list[bytes]:
        self._catch_up()
        return [bytes(page) for page in self._pages]

    def write_now(self, kind: int, on_new_page: bool = False) -> None:
        self._catch_up()
        if on_new_page:
            self._turn_page()
        self._write(bytes([kind, 0]) + _stamp(self._pump.status().pump_time_s))

    def write_rare_records(self) -> None:
        self._catch_up()
        stamp = _stamp(self._pump.status().pump_time_s)
        for kind, second_byte, body_bytes in RARE_RECORDS:
            self._write(bytes([kind, second_byte, *stamp, *[UNKNOWN_KIND] * body_bytes]))

    def _catch_up(self) -> None:
        for event in self._pump.events(self._events_seen):
            self._events_seen += 1
            self._pass_time(event.time_s, event.pump_time_s)
            self._write_event(event)
        now = self._pump.status()
        self._pass_time(now.time_s, now.pump_time_s)
        for number in self._growing:
            self._update(number)

    def _pass_time(self, time_s: float, pump_time_s: float) -> None:
        while self._late and self._late[0][0] <= time_s:
            self._write(self._bolus_record(self._late.pop(0)[1]))
        if self._midnight_s is None:
            self._midnight_s = pump_time_s // DAY_S * DAY_S
        while self._midnight_s <= pump_time_s:
            self._write_segment(self._midnight_s)
            day = time.gmtime(self._midnight_s - 1)
            date = bytes([day.tm_mon >> 1 << 5 | day.tm_mday, (day.tm_mon & 1) << 7 | day.tm_year % 100])
            self._write(bytes([Kind.DAILY_TOTAL, 0, 0, 0, 0]) + date + bytes(3 * self._model.is_new))
            self._midnight_s += DAY_S

    def _write_event(self, event: Event) -> None:
        stamp = _stamp(event.pump_time_s)
        match event.what:
            case Happening.BOLUS_STARTED | Happening.BOLUS_ENDED:
                self._list_bolus(event)
            case Happening.BASAL:
                self._basal_u_per_h = event.amount
                self._write_segment(event.pump_time_s)
            case Happening.TEMP_BASAL:
                high, low = divmod(math.ceil(round(event.amount * RATE_COUNTS_PER_U, 6)), 256)
                self._write(bytes([Kind.TEMP_RATE, low, *stamp, high]))
                self._write(bytes([Kind.TEMP_DURATION, math.ceil(event.duration_s / HALF_HOUR_S), *stamp]))
            case Happening.ALARM if event.alarm:
                self._write(bytes([Kind.ALARM, ALARM_CODES[event.alarm], 0, 0, *stamp]))
            case Happening.ALARM_CLEARED if event.alarm:
                self._write(bytes([Kind.ALARM_CLEARED, ALARM_CODES[event.alarm], *stamp]))
            case Happening.PRIMED:
                self._write(bytes([Kind.PRIME, 0, 0, *round(event.amount / 100).to_bytes(2), *stamp]))
            case Happening.CLOCK_SET:
                self._set_clock(event.pump_time_s, event.amount)
            case _:
                self._write(bytes([PLAIN_KINDS[event.what], 0, *stamp]))

    def _list_bolus(self, event: Event) -> None:
        number = int(event.amount)
        # New pumps write an extended bolus as it starts; old ones hide it until it ends.
        usual = Listing.GROWING if self._model.is_new and self._bolus(number).duration_s else Listing.AT_END
        listing = self.listings.get(number, usual)
        if event.what is Happening.BOLUS_STARTED:
            if listing in (Listing.GROWING, Listing.TWICE):
                self._growing[number] = self._write(self._bolus_record(number))
        elif number in self._growing:
            self._update(number)
            del self._growing[number]
        elif listing is Listing.LATE:
            self._late.append((event.time_s + LATE_RECORD_S, number))
        else:
            self._write(self._bolus_record(number))

    def _set_clock(self, pump_time_s: float, step_s: float) -> None:
        self._write(bytes([Kind.OLD_TIME, 0]) + _stamp(pump_time_s))
        self._write(bytes([Kind.NEW_TIME, 0]) + _stamp(pump_time_s + step_s))
        self._midnight_s = ((pump_time_s + step_s) // DAY_S + 1) * DAY_S
        for number in self._growing:
            if self.listings.get(number) is Listing.TWICE:
                self._growing[number] = self._write(self._bolus_record(number, step_s))

    def _write_segment(self, pump_time_s: float) -> None:
        if self._model.is_new:
            rate = round(self._basal_u_per_h * RATE_COUNTS_PER_U).to_bytes(2, "little")
            start = int(pump_time_s % DAY_S // HALF_HOUR_S)
            self._write(bytes([Kind.BASAL_SEGMENT, 0, *_stamp(pump_time_s), start, *rate]))

    def _bolus(self, number: int) -> Bolus:
        return self._pump.boluses(number)[0]

    def _bolus_record(self, number: int, step_s: float = 0.0) -> bytes:
        bolus, is_new = self._bolus(number), self._model.is_new
        amounts = b"".join(
            math.ceil(amount_mu / self._model.count_mu).to_bytes(1 + is_new)
            for amount_mu in (bolus.programmed_mu, bolus.delivered_mu)
        )
        half_hours = math.ceil(bolus.duration_s / HALF_HOUR_S)
        return bytes(
            [Kind.BOLUS, *amounts, *bytes(2 * is_new), half_hours, *_stamp(bolus.pump_time_s + step_s)]
        )

    def _update(self, number: int) -> None:
        page, offset = self._growing[number]
        unstamped = self._bolus_record(number)[:-5]
        page[offset : offset + len(unstamped)] = unstamped

    def _write(self, record: bytes) -> tuple[bytearray, int]:
        if len(self._pages[0]) + len(record) > PAGE_BYTES:
            self._turn_page()
        self._pages[0] += record
        return self._pages[0], len(self._pages[0]) - len(record)

    def _turn_page(self) -> None:
        self._pages = [bytearray(), *self._pages[: PAGES - 1]]


def sealed(records: bytes) -> bytes:
    """A whole page, with its padding and checksum."""
    data = records.ljust(PAGE_BYTES, b"\0")
    return data + page_crc(data)


def _stamp(pump_time_s: float) -> bytes:
    year, month, day, hour, minute, second = time.gmtime(pump_time_s)[:6]
    return bytes([month >> 2 << 6 | second, (month & 3) << 6 | minute, hour, day, year % 100])
