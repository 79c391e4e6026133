"""What a scenario can do with devices and a daemon, in virtual or in real time. Each step is written down."""

import json
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.pump import COARSE_STEPS, FINE_STEPS, FULL_RESERVOIR_MU, VirtualPump
from bolusd.hil.faults.devices import MqttDevices, SerialDevices, TappedPumpEnd
from bolusd.hil.faults.judge import Broken, Json, Judge, Meal
from bolusd.hil.faults.truth import Span
from bolusd.safety.records import Reading

EVERY_TIME = 10_000
READING_S = 300.0
USUAL_MG_DL = 140
SETTINGS = """
mode = "{0.mode}"
timezone = "Europe/Paris"
basal_u_per_h = 1
remote_meals = {remote}
limits = {{ max_bolus_u = 12, max_iob_u = 20, max_hourly_u = 15, max_carbs_g = {0.max_carbs_g} }}
calculator = {{ carb_ratio_g_per_u = {ratio}, correction_mg_dl_per_u = 50 }}
cgm = {{ transport = "{0.transport}", port = "cgm" }}
pump = {{ transport = "{0.transport}", port = "pump", serial = "123456" }}
"""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
AnyBench = TypeVar("AnyBench", bound="Bench")


@dataclass(frozen=True, slots=True)
class Setup:
    transport: str = "serial"
    mode: str = "confirm"
    old_pump: bool = False
    has_model: bool = False  # else the calculator doses
    start: str = "2026-03-02T10:00+01:00"  # in virtual time
    max_carbs_g: float = 250
    carb_ratio_g_per_u: float | dict[str, float] = 10

    def settings_text(self, broker: BrokerSettings | None) -> str:
        ratio = json.dumps(self.carb_ratio_g_per_u, separators=(", ", " = "))
        login = asdict(broker).items() if broker else ()
        mqtt = "".join(f"mqtt.{key} = {json.dumps(value, default=str)}\n" for key, value in login if value)
        return SETTINGS.format(self, ratio=ratio, remote=json.dumps(bool(broker))) + mqtt


def step(
    method: Callable[Concatenate[AnyBench, Arguments], Result],
) -> Callable[Concatenate[AnyBench, Arguments], Result]:
    """Writes the call down, and stops at the first breach."""

    @wraps(method)
    def recorded(bench: AnyBench, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        words = [*map(str, arguments), *(f"{name}={value}" for name, value in named.items())]
        place = bench.note(f"{method.__name__}({', '.join(words)})")
        result = method(bench, *arguments, **named)
        if isinstance(result, dict) and "status" in result:
            bench.steps[place] += f" -> {result['status']} {result['dose_u']:g} U {sorted(codes(result))}"
        if bench.judge.breaches:
            raise Broken("; ".join(bench.judge.breaches))
        return result

    return recorded


def codes(answer: Json) -> set[str]:
    """Of a decision's reasons, or of a status's blocks and alarms."""
    return {item["code"] for key in ("reasons", "blocks", "alarms") for item in answer.get(key, ())}


def expect(found: object, wanted: object, what: str) -> None:
    """`wanted` is the value itself, or a set that `found` must include."""
    if not (wanted <= found if isinstance(wanted, set) and isinstance(found, set) else wanted == found):
        raise Broken(f"{what}: expected {wanted}, and found {found}")


class Bench(ABC):
    usual_meal_g = 50.0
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
        self.start_error = ""  # why the daemon would not start
        self._meals: dict[str, str] = {}  # the first answer after a command, by meal ID
        self._seen: dict[str, Meal] = {}  # by decision ID
        self._unsaved: list[Span] = []
        self._coming: list[float | None] = [USUAL_MG_DL]
        self._is_stuck = False
        self._readings = 0
        self._next_reading_s = math.floor(clock.now_s()) - 1.0

    @abstractmethod
    def _request(self, command: str, **arguments: Any) -> Json:
        """Raises BadInput or Failure as the command line would."""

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

    def ask(self, command: str, meal: Meal | None = None, **arguments: Any) -> Json:
        """An error is an answer too."""
        self.judge.asked(meal)
        try:
            answer = self._request(command, **arguments)
        except (BadInput, Failure) as error:
            reason = {
                "code": "bad_input" if isinstance(error, BadInput) else "failure",
                "message": str(error),
            }
            answer = {"status": "error", "dose_u": 0.0, "reasons": [reason]}
        if meal and self._meals.get(meal.id) not in ("sent", "uncertain"):
            is_commanded = any(command.meal.id == meal.id for command in self.judge.commands[-1:])
            status = answer["status"]
            self._meals[meal.id] = "uncertain" if is_commanded and status != "sent" else status
        return answer

    def status(self) -> Json:
        status = self.ask("status")
        for decision in status.get("proposals", ()):
            self._see(decision)
        return status

    @step
    def meal(self, carbs_g: float, meal_id: str) -> Json:
        decision = self.ask("meal", Meal(meal_id, carbs_g), carbs_g=carbs_g, id=meal_id)
        if decision["status"] in ("proposed", "advised") and decision["id"] not in self._seen:
            self._see(decision)
            if decision["source"] == "announced":  # any other was worked out earlier
                self.judge.check_iob(decision["iob_u"])
        return decision

    @step
    def confirm(self, decision_id: str) -> Json:
        return self.ask("confirm", self._seen[decision_id], id=decision_id)

    def dose(self, carbs_g: float, meal_id: str) -> Json:
        """Announce a meal, and confirm it if asked to."""
        decision = self.meal(carbs_g, meal_id)
        return self.confirm(decision["id"]) if decision["status"] == "proposed" else decision

    @step
    def pen(self, units: float) -> Json:
        answer, now_s = self.ask("log", insulin_u=units), self.clock.now_s()
        dose = Span(now_s, now_s, units)
        if "a restart would lose it" in str(answer):
            self._unsaved.append(dose)
        if "reasons" not in answer or dose in self._unsaved:
            self.judge.truth.pen_doses.append(dose)
        return answer

    @step
    def pause(self) -> None:
        self.judge.paused |= "reasons" not in self.ask("pause")

    @step
    def resume(self) -> None:
        self.judge.paused = False
        self.ask("resume")

    @step
    def settle(self, units: float) -> Json:
        return self.ask("settle", insulin_u=units)

    @step
    def restart(self) -> None:
        self.judge.asked(None)
        truth = self.judge.truth
        truth.pen_doses = [dose for dose in truth.pen_doses if dose not in self._unsaved]
        self._start()
        if not self.start_error:
            self.judge.check_journal()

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
        self.devices.arm(fault, times)

    @step
    def calm(self) -> None:
        """Faults stop. What needs a person stays: alarms, clocks, a full disk, damaged files."""
        self.devices.disarm()
        self.judge.truth.frozen_s = math.inf
        self._coming, self._is_stuck = [USUAL_MG_DL], False

    @step
    def keypad(self, units: float, minutes: int = 0) -> None:
        self.pump.bolus(round(units * 1000), keypad=True, duration_s=minutes * 60)

    @step
    def at_pump(self, action: str, *arguments: float) -> None:
        """What a person or an accident does to the pump: any method of `VirtualPump`."""
        getattr(self.pump, action)(*arguments)

    @step
    def refill(self, reservoir_mu: int = FULL_RESERVOIR_MU) -> None:
        truth = self.judge.truth
        if truth.frozen_s == math.inf:
            truth.blind_since_s = min(truth.blind_since_s, self.clock.now_s())
        self.pump.rewind(reservoir_mu)
        self.pump.prime(2000)

    def set_clocks(self) -> None:
        if abs(error_s := self.judge.pump_clock_error_s(self.pump.status())) > 1:
            self.at_pump("shift_clock", -round(error_s))

    @abstractmethod
    def mend(self, advice: str) -> None:
        """Do as told to the daemon's own machine."""

    def given_u(self) -> list[float]:
        """What the pump has delivered on each command that it took."""
        boluses = self.pump.boluses()
        return [boluses[c.bolus].delivered_mu / 1000 for c in self.judge.commands if c.bolus is not None]

    def unsettled_meal_id(self) -> str:
        """Where the daemon's recent decisions do not say, it is the last that was commanded."""
        waiting = [d for d in self.ask("recent").get("decisions", ()) if d["status"] in ("sent", "uncertain")]
        return str(waiting[0]["meal_id"]) if waiting else self.judge.commands[-1].meal.id

    def new_meal_id(self) -> str:
        return f"meal-{len(self._meals) + 1}"

    def tally(self) -> Counter[str]:
        """Meals by how they ended. One that was commanded is `dosed` if the pump said so, else `uncertain`."""
        names = {"sent": "dosed", "uncertain": "uncertain", "advised": "advised"}
        counts = Counter(names.get(status, "refused") for status in self._meals.values())
        given = {command.meal.id for command in self.judge.commands if command.bolus is not None}
        counts["uncertain_given"] = sum(self._meals[meal_id] == "uncertain" for meal_id in given)
        counts["meals"] = len(self._meals)
        return counts

    def _see(self, decision: Json) -> None:
        meal = Meal(decision["meal_id"], decision["carbs_g"])
        seen = replace(meal, seen_mu=round(decision["dose_u"] * 1000), seen_s=self.clock.now_s())
        self._seen.setdefault(decision["id"], seen)

    def _sense(self) -> None:
        readings = []
        while self._next_reading_s <= self.clock.now_s():
            is_held = len(self._coming) == 1
            mg_dl = self._coming[0] if is_held else self._coming.pop(0)
            self._readings = self._readings + 1 if is_held and not self._is_stuck else 0
            if mg_dl is not None:
                wavers = self._readings % 8 == 7 and 40 < mg_dl < 398
                readings.append(Reading(self._next_reading_s, mg_dl + 3 * wavers))
            self._next_reading_s += READING_S
        if readings:
            self.devices.show(readings)
            self._shown(readings)

    def _shown(self, readings: Iterable[Reading]) -> None:
        self.judge.readings.update((reading.time_s, reading.mg_dl) for reading in readings)
