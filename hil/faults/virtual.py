"""The real controller, journal and drivers in this process, on a clock that moves when the bench says."""

import resource
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

from bolusd.daemon.dosing.model import Model, save_model
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.learning.train import train
from bolusd.daemon.loop.controller.requests import Request
from bolusd.daemon.loop.journal.entries import Entry
from bolusd.daemon.loop.journal.store import Journal, JournalError, Keeping
from bolusd.daemon.settings import load_settings
from bolusd.drivers.device import BolusResult, Cgm, Pump
from bolusd.hil.bench.wearer import fasting_adult
from bolusd.hil.clock import VirtualClock
from bolusd.hil.faults.bench import Bench
from bolusd.hil.faults.devices import SerialDevices
from bolusd.hil.faults.greedy import greedy
from bolusd.hil.faults.judge import Broken, Json
from bolusd.hil.faults.patient import READING_S, Patient
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.wiring import Cables, Network
from bolusd.hil.faults.world import step
from bolusd.hil.stepped import SteppedDaemon
from bolusd.safety.gate import Approval
from bolusd.safety.guard import BasalApproval
from bolusd.safety.records import PumpState, Reading

WORN_BEFORE_S = 8 * READING_S  # so that the sensor is trusted from the start


@cache
def _adults_model() -> Model:
    return train(fasting_adult(datetime.fromisoformat(Setup().start).timestamp()).history())


def _with_last_hash_changed(path: Path) -> bytes:
    with closing(Journal(path)) as journal:
        last = journal.last_row()
    return path.read_bytes().replace(last.hash.encode(), last.hash[::-1].encode()) if last else b""


DAMAGES: dict[str, Callable[[Path], bytes]] = {
    "cut-journal": lambda path: path.read_bytes()[:-100],
    "page-short-journal": lambda path: path.read_bytes()[:-4096],
    "empty-journal": lambda _: b"",
    "changed-journal": _with_last_hash_changed,
    "empty-settings": lambda _: b"",
    "cut-model": lambda _: b'{"format":"bolusd-model","version":1,"sha',
}


class Crash(BaseException):
    """The daemon's death. No handler of the daemon's catches it, as none would run."""


@dataclass(slots=True)
class HostClock:
    """The daemon's clock, which can be wrong while the devices' stay right."""

    true: VirtualClock
    error_s: float = 0.0

    def now_s(self) -> float:
        return self.true.now_s() + self.error_s

    def monotonic_s(self) -> float:
        return self.true.monotonic_s()


class _Journal(Journal):
    """On a disk that can fill. SQLite itself meets the failure."""

    def __init__(self, bench: "VirtualBench") -> None:
        super().__init__(bench.settings.journal, create=True, keeping=Keeping.UNSYNCED)
        self._bench = bench

    def append(self, time_s: float, entry: Entry, earlier: Iterable[tuple[float, Entry]] = ()) -> None:
        self._bench.reach(f"before writing {type(entry).__name__}")
        with self._disk():
            super().append(time_s, entry, earlier)
        self._bench.reach(f"after writing {type(entry).__name__}")

    @contextmanager
    def _disk(self) -> Iterator[None]:
        allowed = resource.getrlimit(resource.RLIMIT_FSIZE)
        if self._bench.disk == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, allowed[1]))
        elif self._bench.disk == "nearly-full":  # small entries still fit in the pages that exist
            self._query("PRAGMA max_page_count = 1")
        try:
            yield
        finally:
            if self._bench.disk:
                resource.setrlimit(resource.RLIMIT_FSIZE, allowed)
                self._query("PRAGMA max_page_count = 1000000000")


@dataclass(slots=True)
class _Pump:
    driver: Pump
    bench: "VirtualBench"

    def read(self, since_s: float) -> PumpState:
        return self.bench.restate(self.driver.read(since_s))

    def bolus(self, approval: Approval) -> BolusResult:
        return self._send(partial(self.driver.bolus, approval))

    @property
    def rest_s(self) -> float:
        return self.driver.rest_s

    def withhold(self, approval: BasalApproval) -> BolusResult:
        return self._send(partial(self.driver.withhold, approval))

    def close(self) -> None:
        self.driver.close()

    def _send(self, command: Callable[[], BolusResult]) -> BolusResult:
        self.bench.wiring.on_send = lambda: self.bench.reach("while talking to the pump")
        try:
            result = command()
        finally:
            self.bench.wiring.on_send = lambda: None
        self.bench.reach("after the pump's answer")
        return result


@dataclass(slots=True)
class _Cgm:
    driver: Cgm
    on_read: Callable[[list[Reading]], None]

    def read(self, since_s: float) -> list[Reading]:
        self.on_read(readings := self.driver.read(since_s))
        return readings

    def close(self) -> None:
        self.driver.close()


class VirtualBench(Bench):
    def __init__(self, stack: ExitStack, folder: Path, setup: Setup) -> None:
        self.true_clock = VirtualClock(datetime.fromisoformat(setup.start).timestamp())
        self.host_clock = HostClock(self.true_clock)
        self.wiring = Network(stack, folder) if setup.transport == "mqtt" else Cables(self.true_clock)
        login = self.wiring.broker.settings if isinstance(self.wiring, Network) else None
        self._config, self._config_text = (
            folder / "bolusd.toml",
            setup.settings_text(login("daemon") if login else None),
        )
        self._config.write_text(self._config_text)
        settings = load_settings(self._config)
        if setup.has_model:
            save_model(_adults_model(), settings.model)
        self.usual_mg_dl = setup.usual_mg_dl
        super().__init__(settings, self.true_clock, setup.old_pump, settings.journal)
        self.pump.max_bolus_mu = round(setup.pump_max_u * 1000)
        self._next_reading_s -= WORN_BEFORE_S
        if setup.patient_seed is not None:
            self.patient, self._coming = Patient(self.pump, self._next_reading_s, setup.patient_seed), []
        self._greedy_for = setup.greedy_for
        self._make_devices(stack, folder, login)
        self.wiring.attach(self.devices)
        self.disk = ""
        self.restate: Callable[[PumpState], PumpState] = lambda state: state  # as another make of pump would
        self.daemon: SteppedDaemon | None = None
        self.fuse: tuple[int, str, str] | None = None
        self._running = stack.enter_context(ExitStack())
        self._damaged: set[str] = set()
        self._set_aside: set[float] = set()
        self._sense()
        self._start()

    def reach(self, point: str) -> None:
        """The daemon is at a point between two of its effects on the world."""
        if self.fuse is None or self.fuse[2] not in point:
            return
        points, mishap, at = self.fuse
        self.fuse = (points - 1, mishap, at) if points else None
        if not points:
            self.note(f"  {mishap} {point}")
            if mishap == "crash":
                raise Crash
            {
                "full-disk": lambda: setattr(self, "disk", "full"),
                "unplug": lambda: self.wiring.cut("pump"),
                "clock-forward": lambda: self._step_clock(7200),
                "clock-back": lambda: self._step_clock(-7200),
            }[mishap]()

    @step
    def light_fuse(self, points: int, mishap: str, at: str = "") -> None:
        """The mishap strikes once the daemon has passed so many points, of those with `at` in their names."""
        self.fuse = (points, mishap, at)

    @step
    def kill(self) -> None:
        self._stop()

    @step
    def fill_disk(self, how: str = "full") -> None:
        self.disk = how

    @step
    def unplug(self, device: str) -> None:
        """Over MQTT, the broker stops."""
        self.wiring.cut(device)

    @step
    def replug(self) -> None:
        self.wiring.restore()

    @step
    def step_host_clock(self, seconds: float) -> None:
        self._step_clock(seconds)

    @step
    def step_cgm_clock(self, seconds: float) -> None:
        """Readings from before it that were not yet fetched have no known age, and never come."""
        if isinstance(self.devices, SerialDevices):
            self.devices.receiver.step_clock(seconds)
            self.judge.facts.trace_known_s = self.clock.now_s()

    @step
    def damage(self, how: str) -> None:
        """A power cut that spoils a file."""
        self._stop()
        files = {"journal": self.settings.journal, "settings": self._config, "model": self.settings.model}
        path = files[how.rpartition("-")[2]]
        if path.name not in self._damaged and (path.exists() or path == self.settings.model):
            self._damaged.add(path.name)
            path.write_bytes(DAMAGES[how](path))

    @step
    def remote_meal(self, carbs_g: float, meal_id: str, copies: int = 1, late_min: float = 0) -> Json:
        """Over MQTT, with a deadline of 2 min. It is published `late_min` after it was written."""
        assert isinstance(self.wiring, Network)
        deadline_s = self.clock.now_s() + 120
        if late_min:
            self.wait(late_min, 1)
        answer = {"status": "unheard", "dose_u": 0.0}
        if meal_id not in self._ids:
            self._ids.add(meal_id)
            self._ended(meal_id, "refused")
        for heard in self.wiring.announce(meal_id, deadline_s, carbs_g, copies):
            if self.clock.now_s() > heard.deadline_s + max(-self.host_clock.error_s, 0):
                raise Broken(f"invariant 2: the meal {heard.id} was taken after its deadline")
            answer = self.meal(carbs_g, heard.id)
        return answer

    def scheduled_meal(self, carbs_g: float, meal_id: str) -> None:
        self.note(f"scheduled_meal({carbs_g}, {meal_id})")
        self._ids.add(meal_id)
        self._ended(meal_id, "refused")
        self.judge.facts.meals.announced(meal_id, None, self.clock.now_s(), self.clock.now_s()).claim(carbs_g)
        self.ask("scheduled", carbs_g=carbs_g, id=meal_id)

    def calm(self) -> None:
        self.fuse = None
        self.wiring.restore()
        super().calm()

    def set_clocks(self) -> None:
        if self.host_clock.error_s:
            self.step_host_clock(-self.host_clock.error_s)
        super().set_clocks()

    def mend(self, advice: str) -> None:
        if "Free space" in advice:
            self.fill_disk("")
        for words, path in (
            ("Move it aside", self.settings.journal),
            ("`bolusd init`", self._config),
            ("`bolusd train`", self.settings.model),
        ):
            if words in advice:
                self.note(f"replace {path.name}")
                path.replace(path.with_suffix(".damaged"))
                self._damaged.discard(path.name)
                if path == self._config:
                    path.write_text(self._config_text)
                elif path == self.settings.journal:
                    self.judge.journal_replaced()

    def _request(self, command: str, **arguments: Any) -> Json:
        if (daemon := self.daemon) is None:
            raise Failure(self.start_error or "the daemon is not running; start it with `bolusd run`")
        with self._mortal():
            if command == "scheduled":
                daemon.controller.scheduled_meal(arguments["carbs_g"], arguments["id"])
                return {}
            return daemon.ask(Request(command, "bench", **arguments))
        raise Failure("the daemon did not answer, and may have acted")

    def _pass(self, seconds: float) -> None:
        while self.patient and seconds > READING_S:
            self.true_clock.advance(READING_S)
            self.patient.live()
            seconds -= READING_S
        self.true_clock.advance(seconds)
        self._sense()
        if isinstance(self.wiring, Network):
            self.wiring.settle(daemon_only=True)
        if self.daemon:
            with self._mortal(), suppress(JournalError):
                self.daemon.turn()

    def _start(self) -> None:
        self._stop()
        try:
            with self._mortal():
                settings = load_settings(self._config)
                journal = self._running.enter_context(closing(_Journal(self)))
                cgm, pump = self.wiring.drivers(self._running, settings, self.host_clock)
                if isinstance(self.wiring, Network):
                    cgm = _Cgm(cgm, self._came)
                self.daemon = SteppedDaemon(settings, self.host_clock, cgm, _Pump(pump, self), journal)
                if self._greedy_for and (model := self.daemon.controller.model):
                    self.daemon.controller.use_model(greedy(model, self._greedy_for))
        except (BadInput, Failure) as error:
            self._stop()
            self.start_error = str(error)
            self.note(f"  {error}")
        if self.daemon and self._damaged:
            raise Broken(f"the daemon started although {min(self._damaged)} is damaged")
        self._pass(0)

    def _stop(self) -> None:
        self.daemon, self.start_error = None, ""
        self._running.close()

    @contextmanager
    def _mortal(self) -> Iterator[None]:
        try:
            yield
        except Crash:
            self._stop()

    def _step_clock(self, seconds: float) -> None:
        self.host_clock.error_s += seconds
        self.judge.facts.host_error_s = self.host_clock.error_s

    def _shown(self, readings: Iterable[Reading]) -> None:
        """A receiver holds every reading until it is asked. A message counts only once it has come."""
        if isinstance(self.wiring, Cables):
            super()._shown(readings)

    def _came(self, readings: list[Reading]) -> None:
        self._set_aside.update(r.time_s for r in readings if r.time_s > self.host_clock.now_s() + 300)
        super()._shown(reading for reading in readings if reading.time_s not in self._set_aside)
