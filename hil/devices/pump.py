"""The truth of an insulin pump, free of any transport. Emulators speak for it; the bench judges by it.

Times named `time_s` are true Unix seconds, which a step of the host's clock does not move. Times named
`pump_time_s` are what the pump's own clock shows, as seconds from 1970-01-01 00:00 on its face.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum

from bolusd.drivers.clock import Clock
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, StepBand

COARSE_STEPS = (StepBand(25_000, 100),)
FINE_STEPS = (StepBand(1_000, 25), StepBand(10_000, 50), StepBand(25_000, 100))
FULL_RESERVOIR_MU = 300_000
FRESH_BATTERY_V = 1.42
FACTORY_TIME_S = 1_167_609_600  # 2007-01-01


class Refusal(StrEnum):
    SUSPENDED = "suspended"
    ALARM = "alarm"
    REWOUND = "rewound"
    BUSY = "busy"
    ABOVE_MAXIMUM = "above_maximum"
    BAD_AMOUNT = "bad_amount"
    RESERVOIR_SHORT = "reservoir_short"
    PERCENT_BASAL = "percent_basal"


class Alarm(StrEnum):
    OCCLUSION = "occlusion"
    EMPTY = "empty_reservoir"
    BATTERY = "flat_battery"
    CLOCK_LOST = "clock_lost"
    SOFTWARE = "software_error"


class Source(StrEnum):
    REMOTE = "remote"
    KEYPAD = "keypad"
    PRELOADED = "preloaded"


class Happening(StrEnum):
    BOLUS_STARTED = "bolus_started"  # amount: the bolus's number
    BOLUS_ENDED = "bolus_ended"  # amount: the bolus's number
    BASAL = "basal"  # amount: the scheduled U/h
    TEMP_BASAL = "temp_basal"  # amount: U/h; a duration of 0 cancels
    SUSPENDED = "suspended"
    RESUMED = "resumed"
    ALARM = "alarm"
    ALARM_CLEARED = "alarm_cleared"
    REWOUND = "rewound"
    PRIMED = "primed"  # amount: milliunits
    CLOCK_SET = "clock_set"  # amount: the step in seconds; dated by the clock as it was before


@dataclass(frozen=True, slots=True)
class Event:
    what: Happening
    time_s: float
    pump_time_s: float
    amount: float = 0.0
    duration_s: float = 0.0
    alarm: Alarm | None = None


@dataclass(frozen=True, slots=True)
class Bolus:
    number: int  # its index in the pump's record
    time_s: float
    pump_time_s: float
    programmed_mu: int
    duration_s: float  # 0 for a normal bolus
    source: Source
    command_id: str | None = None
    delivered_mu: int = 0
    running: bool = True


@dataclass(frozen=True, slots=True)
class TempRate:
    """A temporary basal rate. While it runs, `end_s` is when the pump will end it by itself."""

    start_s: float
    end_s: float
    u_per_h: float
    source: Source
    ended_by: Source | None = None  # who cancelled or replaced it early


@dataclass(frozen=True, slots=True)
class Status:
    time_s: float
    pump_time_s: float
    reservoir_mu: int
    bolusing: bool  # a normal bolus; an extended one does not show here
    suspended: bool
    rewound: bool
    alarm: Alarm | None
    temp_u_per_h: float
    temp_left_s: float  # 0 on the schedule
    given_u: float  # basal and bolus that went into the person since the pump was made


@dataclass(slots=True)
class _Flow:
    """A bolus on its way."""

    number: int
    start_s: float
    mu_per_s: float
    total_mu: int

    @property
    def end_s(self) -> float:
        return self.start_s + self.total_mu / self.mu_per_s


class VirtualPump:
    """Nothing runs in the background: every call first catches up with the clock."""

    def __init__(
        self,
        clock: Clock,
        pump_id: str = "123456",
        *,
        steps: tuple[StepBand, ...] = FINE_STEPS,
        max_bolus_mu: int = 25_000,
        reservoir_mu: int = FULL_RESERVOIR_MU,
        basal_u_per_h: float = 1.0,
        utc_offset_s: float = 0.0,
        on_bolus: Callable[[Bolus], None] = lambda bolus: None,
    ) -> None:
        self.pump_id, self.steps, self.max_bolus_mu, self.on_bolus = pump_id, steps, max_bolus_mu, on_bolus
        self.basal_u_per_h = basal_u_per_h
        self.battery_v = FRESH_BATTERY_V
        self.takes_percent_basal = False  # a setting in its menu; it then refuses a temporary rate in U/h
        self._clock, self._lock = clock, threading.RLock()
        self._time_s = clock.now_s()
        self._boot_s = self._time_s - clock.monotonic_s()
        self._clock_offset_s = utc_offset_s
        self._reservoir_mu, self._given_mu = float(reservoir_mu), 0.0
        self._suspended = self._rewound = False
        self._alarm: Alarm | None = None
        self._temp_u_per_h, self._temp_end_s = 0.0, -math.inf
        self._occlusion_mu: int | None = None
        self._flows: list[_Flow] = []
        self._boluses: list[Bolus] = []
        self._temp_rates: list[TempRate] = []
        self._events: list[Event] = []

    def status(self) -> Status:
        with self._caught_up():
            return Status(
                self._time_s,
                self._time_s + self._clock_offset_s,
                max(round(self._reservoir_mu), 0),
                self._bolusing(),
                self._suspended,
                self._rewound,
                self._alarm,
                self._temp_u_per_h,
                max(self._temp_end_s - self._time_s, 0.0),
                self._given_mu / MU_PER_U,
            )

    def boluses(self, first: int = 0) -> list[Bolus]:
        """Every bolus accepted, from number `first` on, with what it has delivered so far."""
        with self._caught_up():
            return self._boluses[first:]

    def temp_rates(self) -> list[TempRate]:
        """Every temporary rate accepted, from the keypad or by command, oldest first."""
        with self._caught_up():
            return list(self._temp_rates)

    def withheld(self) -> list[tuple[float, float]]:
        """The start and end of each unbroken span in which commands have held the basal at zero, up to now."""
        spans: list[tuple[float, float]] = []
        with self._caught_up():
            for rate in self._temp_rates:
                if rate.source is Source.REMOTE and rate.u_per_h == 0:
                    start_s = spans.pop()[0] if spans and spans[-1][1] == rate.start_s else rate.start_s
                    spans.append((start_s, min(rate.end_s, self._time_s)))
        return spans

    def events(self, first: int = 0) -> list[Event]:
        with self._caught_up():
            return self._events[first:]

    def bolus(
        self, dose_mu: int, command_id: str | None = None, *, keypad: bool = False, duration_s: float = 0.0
    ) -> Bolus | Refusal:
        """Start a bolus. Like a real pump it cannot tell a resend from a new dose, whatever the ID."""
        with self._caught_up():
            if refusal := self.refusal(dose_mu):
                return refusal
            source = Source.KEYPAD if keypad else Source.REMOTE
            bolus = self._record(self._time_s, dose_mu, duration_s, source, command_id)
            mu_per_s = dose_mu / (duration_s or self.delivery_time_s(dose_mu))
            total_mu = dose_mu if self._occlusion_mu is None else min(dose_mu, self._occlusion_mu)
            if total_mu < dose_mu:
                self._occlusion_mu = None
            self._flows.append(_Flow(bolus.number, self._time_s, mu_per_s, total_mu))
            self.on_bolus(bolus)
            return bolus

    def refusal(self, dose_mu: int) -> Refusal | None:
        """Why the pump would turn this dose down now, if it would."""
        with self._caught_up():
            step_mu = next((band.step_mu for band in self.steps if dose_mu <= band.up_to_mu), 1)
            findings = (
                (dose_mu > self.max_bolus_mu, Refusal.ABOVE_MAXIMUM),
                (dose_mu <= 0 or dose_mu % step_mu != 0, Refusal.BAD_AMOUNT),
                (dose_mu > self._reservoir_mu, Refusal.RESERVOIR_SHORT),
            )
            return self._unready() or next((refusal for found, refusal in findings if found), None)

    def delivery_time_s(self, dose_mu: int) -> float:
        """1.5 U a minute; a pump with fine steps goes at half that under 1 U, and takes 5 min at most."""
        time_s = dose_mu / 1500 * MINUTE_S
        if self.steps == COARSE_STEPS:
            return time_s
        return 2 * time_s if dose_mu < MU_PER_U else min(time_s, 5 * MINUTE_S)

    def preload(self, time_s: float, dose_mu: int) -> None:
        """Put a finished bolus from before the start on record. Call it oldest first."""
        with self._caught_up():
            bolus = self._record(time_s, dose_mu, 0.0, Source.PRELOADED, None)
            self._boluses[-1] = replace(bolus, delivered_mu=dose_mu, running=False)
            self._events.append(replace(self._events[-1], what=Happening.BOLUS_ENDED))

    def occlude_after(self, delivered_mu: int) -> None:
        """Block the next bolus that is larger than this when it has given this much."""
        with self._caught_up():
            self._occlusion_mu = delivered_mu

    def suspend(self) -> None:
        with self._caught_up():
            if not self._suspended:
                self._suspended = True
                self._log(Happening.SUSPENDED)
                self._stop_boluses()

    def resume(self) -> None:
        with self._caught_up():
            if self._suspended:
                self._suspended = False
                self._log(Happening.RESUMED)

    def raise_alarm(self, alarm: Alarm) -> None:
        """Stop all delivery until `clear_alarm`."""
        with self._caught_up():
            self._sound(alarm)

    def clear_alarm(self) -> None:
        with self._caught_up():
            if self._alarm:
                self._log(Happening.ALARM_CLEARED, alarm=self._alarm)
                self._alarm = None

    def set_basal(self, u_per_h: float) -> None:
        """Move to another scheduled rate."""
        with self._caught_up():
            self.basal_u_per_h = u_per_h
            self._log(Happening.BASAL, u_per_h)

    def command_temp_basal(self, u_per_h: float, duration_s: float) -> Refusal | None:
        """Take a remote command. Like a real pump it replaces whatever rate is running, whoever set it."""
        with self._caught_up():
            refusal = self._unready() or (Refusal.PERCENT_BASAL if self.takes_percent_basal else None)
            if refusal is None:
                self.set_temp_basal(u_per_h, duration_s, Source.REMOTE)
            return refusal

    def set_temp_basal(self, u_per_h: float, duration_s: float, source: Source = Source.KEYPAD) -> None:
        """A duration of 0 returns to the schedule."""
        with self._caught_up():
            if self._time_s < self._temp_end_s:
                self._temp_rates[-1] = replace(self._temp_rates[-1], end_s=self._time_s, ended_by=source)
            if duration_s:
                self._temp_rates.append(TempRate(self._time_s, self._time_s + duration_s, u_per_h, source))
            self._temp_u_per_h, self._temp_end_s = u_per_h, self._time_s + duration_s
            self._log(Happening.TEMP_BASAL, u_per_h, duration_s)

    def rewind(self, reservoir_mu: int = FULL_RESERVOIR_MU) -> None:
        """Change the reservoir. Nothing is delivered until `prime`."""
        with self._caught_up():
            self._stop_boluses()
            self._rewound, self._reservoir_mu = True, float(reservoir_mu)
            self._log(Happening.REWOUND)

    def prime(self, amount_mu: int) -> None:
        """Fill the tubing: insulin that leaves the reservoir but does not enter the person."""
        with self._caught_up():
            self.clear_alarm()  # a person cannot reach the menu otherwise
            amount_mu = min(amount_mu, int(self._reservoir_mu))
            self._rewound, self._reservoir_mu = False, self._reservoir_mu - amount_mu
            self._log(Happening.PRIMED, amount_mu)

    def shift_clock(self, seconds: float) -> None:
        """Set the pump's clock, as a person does. It never follows summer time by itself."""
        with self._caught_up():
            self._log(Happening.CLOCK_SET, seconds)
            self._clock_offset_s += seconds

    def lose_clock(self, alarm: Alarm = Alarm.CLOCK_LOST) -> None:
        """Start the clock again from the factory's date, as after a long time without a battery."""
        with self._caught_up():
            self._sound(alarm)
            self._clock_offset_s = FACTORY_TIME_S - self._time_s

    def crash(self) -> None:
        """Restart after an error in its own software. It gives no insulin until a person has primed it."""
        with self._caught_up():
            self.lose_clock(Alarm.SOFTWARE)
            self.rewind(round(self._reservoir_mu))

    @contextmanager
    def _caught_up(self) -> Iterator[None]:
        with self._lock:
            now_s = self._boot_s + self._clock.monotonic_s()
            while self._time_s < now_s:
                self._run_towards(now_s)
            yield

    def _run_towards(self, now_s: float) -> None:
        """Deliver until `now_s` or the next change of flow, whichever comes first."""
        on_temp = self._time_s < self._temp_end_s
        halted = self._suspended or self._rewound or self._alarm is not None
        basal_u_per_h = 0.0 if halted else self._temp_u_per_h if on_temp else self.basal_u_per_h
        mu_per_s = basal_u_per_h * MU_PER_U / HOUR_S + sum(flow.mu_per_s for flow in self._flows)
        empty_s = self._time_s + max(self._reservoir_mu, 0.0) / mu_per_s if mu_per_s else math.inf
        until_s = min(now_s, empty_s, self._temp_end_s if on_temp else now_s, *(f.end_s for f in self._flows))
        self._reservoir_mu -= mu_per_s * (until_s - self._time_s)
        self._given_mu += mu_per_s * (until_s - self._time_s)
        self._time_s = until_s
        for flow in self._flows:
            given_mu = flow.total_mu if flow.end_s <= until_s else (until_s - flow.start_s) * flow.mu_per_s
            self._boluses[flow.number] = replace(self._boluses[flow.number], delivered_mu=round(given_mu))
        ended = [flow for flow in self._flows if flow.end_s <= until_s]
        for flow in ended:
            self._end(flow)
        if any(flow.total_mu < self._boluses[flow.number].programmed_mu for flow in ended):
            self._sound(Alarm.OCCLUSION)
        elif empty_s <= until_s:
            self._sound(Alarm.EMPTY)

    def _unready(self) -> Refusal | None:
        findings = (
            (self._suspended, Refusal.SUSPENDED),
            (self._alarm is not None, Refusal.ALARM),
            (self._rewound, Refusal.REWOUND),
            (self._bolusing(), Refusal.BUSY),
        )
        return next((refusal for found, refusal in findings if found), None)

    def _bolusing(self) -> bool:
        return any(self._boluses[flow.number].duration_s == 0 for flow in self._flows)

    def _record(
        self, time_s: float, dose_mu: int, duration_s: float, source: Source, command_id: str | None
    ) -> Bolus:
        pump_time_s = time_s + self._clock_offset_s
        bolus = Bolus(len(self._boluses), time_s, pump_time_s, dose_mu, duration_s, source, command_id)
        self._boluses.append(bolus)
        self._events.append(Event(Happening.BOLUS_STARTED, time_s, pump_time_s, bolus.number))
        return bolus

    def _end(self, flow: _Flow) -> None:
        self._flows.remove(flow)
        self._boluses[flow.number] = replace(self._boluses[flow.number], running=False)
        self._log(Happening.BOLUS_ENDED, flow.number)

    def _stop_boluses(self) -> None:
        for flow in list(self._flows):
            self._end(flow)

    def _sound(self, alarm: Alarm) -> None:
        self._stop_boluses()
        self._alarm = alarm
        self._log(Happening.ALARM, alarm=alarm)

    def _log(
        self, what: Happening, amount: float = 0.0, duration_s: float = 0.0, alarm: Alarm | None = None
    ) -> None:
        pump_time_s = self._time_s + self._clock_offset_s
        self._events.append(Event(what, self._time_s, pump_time_s, amount, duration_s, alarm))
