"""Polls the receiver, one request at a time."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import TypeVar

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import NOISY_FROM, CodecError, DeviceError
from bolusd.drivers.dexcom import codec
from bolusd.drivers.dexcom.codec import Command, GlucoseRecord, RecordType
from bolusd.drivers.dexcom.dating import Dating, date_backfill
from bolusd.drivers.serial_link import Link, drain
from bolusd.safety.records import Reading

BAUD = 115_200
REPLY_TIMEOUT_S = 1.5
QUIET_S = 0.1
TICK_S = 1.5
ATTEMPTS = 3
MAX_PAGES = 64  # four days or more
LOW_MG_DL = 70

Answer = TypeVar("Answer")


class DexcomCgm:
    def __init__(self, link: Link, clock: Clock) -> None:
        self._link = link
        self._clock = clock
        self._dating = Dating()
        self._in_step = False
        self._clock_runs = False

    def read(self, since_s: float) -> list[Reading]:
        to_unix_s = self._clock.now_s() - self._clock.monotonic_s()
        dated = self._with_retries(lambda: self._read_dated(since_s - to_unix_s))
        # Display-only records restate a reading after a calibration. They spoil trends, but a new low counts.
        readings = (
            Reading(time_s + to_unix_s, record.mg_dl, record.noise >= NOISY_FROM)
            for time_s, record in dated
            if not record.display_only or (record is dated[0][1] and record.value < LOW_MG_DL)
        )
        return sorted(readings, key=lambda reading: (reading.time_s, -reading.mg_dl))

    def identify(self) -> dict[str, str]:
        """The firmware header, with `ProductName` and `FirmwareVersion` among its keys."""
        return self._with_retries(lambda: codec.decode_attributes(self._ask(Command.FIRMWARE_HEADER)))

    def describe(self) -> str:
        """The receiver's name and firmware, for a person who is setting it up."""
        header = self.identify()
        return f"{header.get('ProductName', 'Dexcom receiver')}, firmware {header.get('FirmwareVersion', 'unknown')}"

    def close(self) -> None:
        self._in_step = False
        self._link.close()

    def _with_retries(self, work: Callable[[], Answer]) -> Answer:
        errors = []
        for _ in range(ATTEMPTS):
            try:
                if not self._in_step:
                    self._get_in_step()
                return work()
            except DeviceError as error:
                self._in_step = False
                errors.append(str(error))
        where = "" if self._link.name in errors[-1] else f" on {self._link.name}"
        raise DeviceError(f"Dexcom receiver{where}: {errors[-1]}")

    def _get_in_step(self) -> None:
        """Replies name no request, but come in order: once a ping is answered, no earlier one can come."""
        drain(self._link, QUIET_S)
        if self._ask(Command.PING):
            raise CodecError("a reply came too late")
        self._in_step = True

    def _read_dated(self, since_s: float) -> list[tuple[float, GlucoseRecord]]:
        if not self._clock_runs:
            self._check_clock_runs()
        records = (record for record in self._newest_first(RecordType.GLUCOSE) if not record.backfilled)
        # The newest record is fetched before the time, so a sound clock never gives it a negative age.
        newest = list(islice(records, 1))
        polled_s = self._clock.monotonic_s()
        receiver_s = self._system_time_s()
        live = self._dating.date(chain(newest, records), polled_s, receiver_s, since_s)
        if live and live[0][1].revision >= codec.BACKFILL_REVISION:
            # Trouble with old readings must not cost the new ones; the next poll asks again.
            with contextlib.suppress(DeviceError):
                return [*live, *date_backfill(self._newest_first(RecordType.BACKFILL), live, since_s)]
            self._in_step = False
        return live

    def _check_clock_runs(self) -> None:
        """A stopped clock keeps the last reading young. Later polls see that by comparison; the first cannot."""
        first_s, began_s = self._system_time_s(), self._clock.monotonic_s()
        for _ in range(round(TICK_S / QUIET_S)):
            drain(self._link, QUIET_S)
            waited_s = self._clock.monotonic_s() - began_s
            if self._system_time_s() != first_s:
                break
            if waited_s > TICK_S - 2 * QUIET_S:
                raise DeviceError("its clock has stopped, so no reading's age is known; restart it")
        self._clock_runs = True

    def _system_time_s(self) -> int:
        return codec.decode_system_time(self._ask(Command.SYSTEM_TIME))

    def _newest_first(self, record_type: RecordType) -> Iterator[GlucoseRecord]:
        numbers = codec.decode_page_range(self._ask(Command.PAGE_RANGE, record_type))
        for number in reversed(numbers[-MAX_PAGES:]):
            page = codec.decode_page(self._ask(Command.READ_PAGES, record_type, number, 1))
            if (page.record_type, page.number) != (record_type, number):
                raise CodecError(
                    f"page {page.number} of type {page.record_type} came in place of page {number}"
                )
            yield from reversed(codec.decode_glucose(page))

    def _ask(self, command: Command, *arguments: int) -> bytes:
        self._link.write(codec.encode_request(command, *arguments))
        frame = self._link.read(codec.FRAME_HEAD_BYTES, REPLY_TIMEOUT_S)
        if not frame:
            raise DeviceError("no answer; check that it is switched on")
        frame += self._link.read(codec.frame_length(frame) - len(frame), REPLY_TIMEOUT_S)
        return codec.decode_reply(frame)
