"""What a scenario can do with the patient, the devices and time. Each step is written down."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from datetime import datetime
from functools import wraps
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.pump import COARSE_STEPS, FINE_STEPS, FULL_RESERVOIR_MU, VirtualPump
from bolusd.hil.faults.devices import MqttDevices, SerialDevices, TappedPumpEnd
from bolusd.hil.faults.judge import Broken, Json, Judge
from bolusd.hil.faults.patient import READING_S, Patient
from bolusd.safety.records import Reading

EVERY_TIME = 10_000

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
AnyWorld = TypeVar("AnyWorld", bound="World")


def step(
    method: Callable[Concatenate[AnyWorld, Arguments], Result],
) -> Callable[Concatenate[AnyWorld, Arguments], Result]:
    """Writes the call down, and stops at the first breach."""

    @wraps(method)
    def recorded(world: AnyWorld, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        words = [*map(str, arguments), *(f"{name}={value}" for name, value in named.items())]
        place = world.note(f"{method.__name__}({', '.join(words)})")
        result = method(world, *arguments, **named)
        if isinstance(result, dict) and "status" in result:
            world.steps[place] += f" -> {result['status']} {result['dose_u']:g} U {sorted(codes(result))}"
        world.judge.check_basal()
        if world.judge.breaches:
            raise Broken("; ".join(world.judge.breaches))
        return result

    return recorded


def codes(answer: Json) -> set[str]:
    """Of a decision's reasons, or of a status's blocks and alarms."""
    return {item["code"] for key in ("reasons", "blocks", "alarms") for item in answer.get(key, ())}


class World(ABC):
    usual_mg_dl = 140.0
    devices: SerialDevices | MqttDevices

    def __init__(self, settings: Settings, clock: Clock, old_pump: bool, journal: Path | None) -> None:
        self.settings, self.clock = settings, clock
        self.steps: list[str] = []
        basal = settings.basal_u_per_h
        self.pump = VirtualPump(
            clock,
            settings.pump.serial or "123456",
            steps=COARSE_STEPS if old_pump else FINE_STEPS,
            basal_u_per_h=min(basal.values()) if isinstance(basal, dict) else basal or 0,
            utc_offset_s=self._pump_offset_s(),
        )
        self.judge = Judge(settings, self.pump, clock, journal)
        self.pump.on_bolus = self.judge.on_bolus
        self.patient: Patient | None = None
        self._coming: list[float | None] = [self.usual_mg_dl]
        self._is_stuck = False
        self._error_mg_dl = 0.0
        self._readings = 0
        self._next_reading_s = math.floor(clock.now_s()) - 1.0

    @abstractmethod
    def _pass(self, seconds: float) -> None: ...

    @abstractmethod
    def _start(self) -> None: ...

    def _on_command(self, dose_mu: int, command_id: str | None) -> None:
        self.judge.on_command(dose_mu, command_id)

    def _pump_offset_s(self) -> float:
        offset = datetime.fromtimestamp(self.clock.now_s(), self.settings.zone).utcoffset()
        return offset.total_seconds() if offset and self.settings.pump.transport == "serial" else 0

    def _make_devices(
        self, stack: ExitStack, folder: Path, login: Callable[[str], BrokerSettings] | None
    ) -> None:
        if login is None:
            self.devices = SerialDevices(self.pump, self.clock, self._on_command)
        else:
            end = TappedPumpEnd(login("pump"), self.pump, self.clock, folder / "commands", self._on_command)
            self.devices = MqttDevices(stack, login, end)

    def note(self, text: str) -> int:
        self.steps.append(
            f"{datetime.fromtimestamp(self.clock.now_s(), self.settings.zone):%d %H:%M:%S} {text}"
        )
        return len(self.steps) - 1

    @step
    def eat(self, grams: float) -> None:
        if self.patient:
            self.patient.body.eat(grams)

    @step
    def wait(self, minutes: float, turns: int = 0) -> None:
        """The daemon's loop turns so many times meanwhile; by default, once a minute."""
        self.judge.asked(None)
        turns = turns or math.ceil(minutes)
        for _ in range(turns):
            self._pass(minutes * 60 / turns)

    @step
    def glucose(self, *mg_dl: float | None, stuck: bool = False) -> None:
        """The coming readings, None for a missing one. The last holds, and wavers unless `stuck`."""
        self._coming, self._is_stuck = list(mg_dl), stuck

    @step
    def misread(self, error_mg_dl: float) -> None:
        """From now on the sensor shows the patient's glucose with this error."""
        self._coming, self._error_mg_dl = [], error_mg_dl

    @step
    def show(self, mg_dl: float, noisy: bool = False) -> None:
        """One more reading, made now."""
        self.devices.show(readings := [Reading(self.clock.now_s(), mg_dl, noisy)])
        if noisy:
            self.judge.facts.noisy_s = self.clock.now_s()
        self._shown(readings)

    def read(self, *mg_dl: float | None) -> None:
        """Wait until these readings have been made."""
        self.glucose(*mg_dl)
        self.wait(round((self._next_reading_s - self.clock.now_s() + 1) / 60 + 5 * (len(mg_dl) - 1), 3))

    @step
    def arm(self, fault: str, times: int = 1) -> None:
        truth = self.judge.truth
        truth.records_come_late |= fault == PumpFault.LATE_BOLUS_RECORD
        if fault == PumpFault.FROZEN_HISTORY:
            truth.frozen_s, times = min(truth.frozen_s, self.clock.now_s()), EVERY_TIME
        if fault == PumpFault.UNKNOWN_RECORD:
            truth.garbled_spans_s.append((self.clock.now_s(), math.inf))
        self.devices.arm(fault, times)

    @step
    def calm(self) -> None:
        """Faults stop. What needs a person stays: alarms, clocks, a full disk, damaged files."""
        self.devices.disarm()
        truth, now_s = self.judge.truth, self.clock.now_s()
        truth.frozen_s = math.inf
        truth.garbled_spans_s = [(from_s, min(to_s, now_s)) for from_s, to_s in truth.garbled_spans_s]
        self._coming, self._is_stuck, self._error_mg_dl = [] if self.patient else [self.usual_mg_dl], False, 0

    @step
    def at_pump(self, action: str, *arguments: float) -> None:
        """What a person or an accident does to the pump: any method of `VirtualPump`."""
        getattr(self.pump, action)(*arguments)

    def lose_pump(self) -> None:
        """Until the faults stop, the pump does not answer."""
        self.arm(PumpFault.OUT_OF_RANGE if isinstance(self.devices, SerialDevices) else "silence", EVERY_TIME)

    @step
    def refill(self, reservoir_mu: int = FULL_RESERVOIR_MU) -> None:
        truth = self.judge.truth
        if truth.frozen_s == math.inf:
            truth.blind_since_s = min(truth.blind_since_s, self.clock.now_s())
        self.pump.rewind(reservoir_mu)
        self.pump.prime(2000)

    def set_clocks(self) -> None:
        if abs(error_s := self.judge.facts.pump_clock_error_s()) > 1:
            self.at_pump("shift_clock", -round(error_s))

    @abstractmethod
    def mend(self, advice: str) -> None:
        """Do as told to the daemon's own machine."""

    def given_u(self) -> list[float]:
        """What the pump has delivered on each command that it took."""
        boluses = self.pump.boluses()
        return [boluses[c.bolus].delivered_mu / 1000 for c in self.judge.commands if c.bolus is not None]

    def _sense(self) -> None:
        readings = []
        while self._next_reading_s <= self.clock.now_s():
            if (mg_dl := self._next_mg_dl()) is not None:
                readings.append(Reading(self._next_reading_s, mg_dl))
            self._next_reading_s += READING_S
        if readings:
            self.devices.show(readings)
            self._shown(readings)

    def _next_mg_dl(self) -> float | None:
        if not self._coming:
            true_mg_dl = (
                self.patient.reading_mg_dl(self._next_reading_s) if self.patient else self.usual_mg_dl
            )
            return min(true_mg_dl + self._error_mg_dl, 401)
        is_held = len(self._coming) == 1
        mg_dl = self._coming[0] if is_held else self._coming.pop(0)
        self._readings = self._readings + 1 if is_held and not self._is_stuck else 0
        return mg_dl and mg_dl + 3 * (self._readings % 8 == 7 and 40 < mg_dl < 398)

    def _shown(self, readings: Iterable[Reading]) -> None:
        self.judge.facts.readings.update((reading.time_s, reading.mg_dl) for reading in readings)
