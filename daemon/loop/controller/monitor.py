"""Reads the clock and the devices into the recorder."""

import logging
import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

from bolusd.daemon.dosing.situation import between
from bolusd.daemon.loop.controller.basal import Basal
from bolusd.daemon.loop.controller.reservoir import compare_reservoir, renew_mark
from bolusd.daemon.loop.journal.entries import CgmRead, ClockStepped, PumpRead
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.loop.state.state import LOOK_BACK_S, SAME_TIME_S
from bolusd.daemon.settings import Settings
from bolusd.daemon.settings_change import SettingsChange
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import Cgm, DeviceError, Pump
from bolusd.safety.delivery import after_pump_read
from bolusd.safety.glucose import is_future
from bolusd.safety.limits import PUMP_CLOCK_ERROR_S
from bolusd.safety.pump import pump_refusals
from bolusd.safety.records import HOUR_S, MINUTE_S, BasalRate, PumpBolus, PumpState, Reading

log = logging.getLogger(__name__)

CGM_POLL_S = MINUTE_S
WATCHFUL_POLL_S = 3 * MINUTE_S
BUSY_POLL_S = 10.0
LONGEST_BOLUS_S = 20 * MINUTE_S
BACKFILL_S = 3 * HOUR_S
MOST_HELD_READINGS = 3  # more at once are a gap filled in
CLOCK_STEP_S = 20.0
EARLIEST_REAL_TIME_S = 1_420_070_400.0  # 2015: a Pi with no clock of its own starts in 1970


@dataclass(slots=True)
class Poll:
    """When a device is next due, and why its last read failed."""

    name: str
    longest_retry_s: float = MINUTE_S
    due_s: float = float("-inf")  # monotonic
    fault: str | None = None
    retry_s: float = 1.0

    def succeeded(self, due_s: float) -> None:
        if self.fault:
            log.info("the %s answers again", self.name)
        self.due_s, self.fault, self.retry_s = due_s, None, 1.0

    def failed(self, error: DeviceError, monotonic_s: float) -> None:
        if str(error) != self.fault:
            log.warning("the %s cannot be read: %s", self.name, error)
        self.due_s, self.fault, self.retry_s = (
            monotonic_s + self.retry_s,
            str(error),
            min(2 * self.retry_s, self.longest_retry_s),
        )


class Monitor:
    def __init__(self, settings: Settings, recorder: Recorder, cgm: Cgm, pump: Pump, clock: Clock) -> None:
        self._settings, self._recorder, self._cgm, self._pump, self._clock = (
            settings,
            recorder,
            cgm,
            pump,
            clock,
        )
        self._state = recorder.state
        self._offset_s = clock.now_s() - clock.monotonic_s()
        self.cgm_poll, self.pump_poll = Poll("CGM"), Poll("pump", max(pump.rest_s / 3, MINUTE_S))
        self.rest_end_s = -math.inf  # until when we choose not to read the pump
        self._busy_since_s = math.inf  # monotonic
        self.pump_state: PumpState | None = None
        # Only the real daemon watches its settings file, so a simulation reads none.
        self.look_at_settings: Callable[[], SettingsChange | None] = lambda: None
        self.settings_change: SettingsChange | None = None
        # A clock that starts behind the journal has stepped back. Assuming no time passed keeps all insulin.
        last = recorder.journal.last_row()
        if last and clock.now_s() < last.time_s - CLOCK_STEP_S:
            self._stepped(clock.now_s() - last.time_s)

    @property
    def clock_is_trusted(self) -> bool:
        """Whether the pump's clock vouches for ours."""
        return self.pump_state is not None and abs(self.pump_state.clock_error_s) <= PUMP_CLOCK_ERROR_S

    def check_clock(self) -> bool:
        """Whether the clock has run evenly since the last look."""
        offset_s = self._clock.now_s() - self._clock.monotonic_s()
        step_s, self._offset_s = offset_s - self._offset_s, offset_s
        if abs(step_s) > CLOCK_STEP_S:
            self._stepped(step_s)
        return abs(step_s) <= CLOCK_STEP_S

    def read(self, *, only_if_due: bool = False) -> None:
        """The slow pump goes first, so that the glucose is the fresher."""
        self.check_clock()
        for poll, read in ((self.pump_poll, self._read_pump), (self.cgm_poll, self._read_cgm)):
            if self._clock.now_s() < EARLIEST_REAL_TIME_S or (
                only_if_due and self._clock.monotonic_s() < poll.due_s
            ):
                continue
            try:
                wait_s = read()
                poll.succeeded(self._clock.monotonic_s() + wait_s)
            except DeviceError as error:
                self.check_clock()
                poll.failed(error, self._clock.monotonic_s())
        self.settings_change = self.look_at_settings()

    def read_pump_soon(self) -> None:
        self.pump_poll.due_s = self._clock.monotonic_s()

    def basal(self) -> Basal:
        now_s = self._clock.now_s()
        return Basal.of(self._settings, self.pump_state, now_s - LOOK_BACK_S, now_s)

    def _stepped(self, step_s: float) -> None:
        log.warning("the clock jumped by %+.0f s; dosing is held", step_s)
        self._recorder.note(ClockStepped(step_s))
        self.pump_state = None
        self.cgm_poll.due_s = self.pump_poll.due_s = float("-inf")

    def _discard_if_stepped(self) -> None:
        if not self.check_clock():
            raise DeviceError("this computer's clock jumped during the read")

    def _read_cgm(self) -> float:
        """Returns the seconds until the next read."""
        now_s, known = self._clock.now_s(), self._state.readings
        since_s = max(min(known[-1].time_s, now_s - BACKFILL_S) if known else 0, now_s - LOOK_BACK_S)
        readings = self._cgm.read(since_s)
        self._discard_if_stepped()
        now_s = self._clock.now_s()
        new = [r for r in readings if r.time_s not in self._state.set_aside and not self._is_known(r)]
        if new:
            future = tuple(reading for reading in new if is_future(reading, now_s))
            was_empty = not known
            self._recorder.hold(CgmRead(tuple(reading for reading in new if reading not in future), future))
            # Not every source can give a reading again, and a low must still count after a crash.
            is_low = any(reading.mg_dl < self._settings.limits.low_mg_dl for reading in new)
            if is_low or future or was_empty or len(new) > MOST_HELD_READINGS:
                self._recorder.flush()
        return CGM_POLL_S if self._state.readings else BUSY_POLL_S / 5

    def _is_known(self, reading: Reading) -> bool:
        near = between(self._state.readings, reading.time_s - SAME_TIME_S, reading.time_s + SAME_TIME_S)
        return any(other.mg_dl == reading.mg_dl for other in near)

    def _read_pump(self) -> float:
        """Returns the seconds until the next read."""
        self.rest_end_s = min(self.rest_end_s, self._clock.now_s())
        pump = self._pump.read(self._clock.now_s() - LOOK_BACK_S)
        self._discard_if_stepped()
        self.pump_state = pump
        basal = self.basal()
        news = PumpRead(pump.pump_id, self._changed_records(pump), self._new_basal(basal, pump))
        if news.boluses or news.basal:
            self._recorder.hold(news)
        # A level read during a bolus or a refill, or dated by a doubtful clock, proves nothing either way.
        steady = self.clock_is_trusted and not (pump.bolusing or pump.alarm or pump.history_fault)
        explained = steady and compare_reservoir(self._recorder, pump, basal)
        self._settle(pump, explained)
        if steady:
            renew_mark(self._recorder, pump, explained)
        if news.boluses:
            self._recorder.flush()
        wait_s = self._pump_wait_s(pump)
        self.rest_end_s = self._clock.now_s() + wait_s
        return wait_s

    def _pump_wait_s(self, pump: PumpState) -> float:
        """Every read drains the pump's battery. Whatever acts reads it afresh, so this only delays what is shown."""
        now_s, rest_s = self._clock.monotonic_s(), self._pump.rest_s
        if self._state.unsettled or pump.bolusing:
            self._busy_since_s = min(self._busy_since_s, now_s)
            busy_s = now_s - self._busy_since_s
            return min(max(busy_s / 4, BUSY_POLL_S), MINUTE_S if busy_s < LONGEST_BOLUS_S else rest_s)
        self._busy_since_s = math.inf
        # A person who has seen to the pump should soon find that in the status.
        is_troubled = pump_refusals(pump, self._state.reservoir.unexplained_mu, pump.time_s)
        return min(WATCHFUL_POLL_S, rest_s) if is_troubled or pump.running_temp else rest_s

    def _settle(self, pump: PumpState, reservoir_agrees: bool) -> None:
        # Late records wait their turn: start-up looks for an unsettled delivery in the newest such entry.
        for attempt in self._state.unsettled or list(self._state.attempts.values()):
            delivery = after_pump_read(attempt.delivery, pump, reservoir_agrees)
            if delivery != attempt.delivery:
                log.info("delivery %s is %s", delivery.command_id, delivery.stage)
                self._recorder.note(replace(attempt, delivery=delivery))

    def _changed_records(self, pump: PumpState) -> tuple[PumpBolus, ...]:
        """A bolus that suddenly looks older keeps its time, as history may lack a change of the pump's clock."""
        changed = []
        for record in pump.boluses:
            key = (pump.pump_id, record.key)
            known = self._state.records.get(key)
            if known is None:
                changed.append(record)
            elif self.clock_is_trusted and (
                key in self._state.misdated or record.time_s - known.time_s > 2 * MINUTE_S
            ):
                changed.append(replace(record, delivered_mu=max(record.delivered_mu, known.delivered_mu)))
            elif record.delivered_mu > known.delivered_mu:
                changed.append(replace(record, time_s=known.time_s))
        return tuple(changed)

    def _new_basal(self, basal: Basal, pump: PumpState) -> tuple[BasalRate, ...]:
        last = self._state.last_basal
        if not basal.schedule or pump.history_fault:
            return ()
        first = bisect_left(basal.ran, last.time_s + SAME_TIME_S, key=lambda rate: rate.time_s) if last else 0
        rates = basal.ran[first:]
        return rates[1:] if rates and last and rates[0].u_per_h == last.u_per_h else rates
