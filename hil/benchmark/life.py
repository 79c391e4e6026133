"""A virtual adult's days on a daemon in simulated time. The devices stay in this process, and out of its figures."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bolusd.daemon.client import ask
from bolusd.daemon.dosing.model import save_model
from bolusd.daemon.errors import Failure
from bolusd.daemon.learning.train import train
from bolusd.daemon.loop.journal.entries import Relearned
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.settings import load_settings
from bolusd.hil.bench.day import SPEED
from bolusd.hil.bench.folder import MODEL, write_settings
from bolusd.hil.bench.stands import SerialStand
from bolusd.hil.bench.wearer import Wearer, fasting_adult
from bolusd.hil.benchmark import stepped
from bolusd.hil.benchmark.footprint import add_scheduler
from bolusd.hil.benchmark.meters import open_files, process_cpu_ms, resident_mib, written_bytes
from bolusd.hil.benchmark.processes import running
from bolusd.hil.clock import VirtualClock
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.safety.records import MINUTE_S

MEALS_G = {60: 50, 300: 70, 660: 75}  # by minutes from 07:00
MEAL_SD_G = 8
PRIME_MU = 500


@dataclass(frozen=True, slots=True)
class Day:
    resident_mib: float
    open_files: int
    written_bytes: int
    journal_bytes: int  # added
    decisions_ms: list[float]


class Life:
    def __init__(self, stack: ExitStack, folder: Path, start_s: float) -> None:
        folder.mkdir()
        self._clock, self._rng = VirtualClock(start_s), np.random.default_rng(0)
        self._wearer = Wearer(fasting_adult(start_s), self._clock)
        self._stand = SerialStand(stack, folder, self._wearer.pump, self._clock, speed=SPEED)
        self._stand.show(self._wearer.live())
        save_model(train(self._wearer.patient.history()), folder / MODEL)
        self.config = write_settings(folder, self._wearer, self._stand.tables, portable=True)
        add_scheduler(self.config)
        self.settings = load_settings(self.config)
        with ExitStack() as trial:  # fills the bytecode cache: compiling would count as the daemon's memory
            self._start(trial)
        self._start(stack)

    def live_day(self, turn_min: int = PERIOD_MIN) -> Day:
        """Three meals, and a new reservoir. With turns further apart than readings, the drivers backfill."""
        pid, journal = self._daemon.pid, self.settings.journal
        written, size = written_bytes(pid), journal.stat().st_size
        self._status()  # early, so that its connection is long closed when the files are counted
        decisions_ms = []
        for minute in range(PERIOD_MIN, DAY_MIN + 1, PERIOD_MIN):
            self._clock.advance(MINUTE_S)
            if minute == PERIOD_MIN:  # between two reads of the pump
                self._wearer.pump.rewind()
                self._wearer.pump.prime(PRIME_MU)
            self._clock.advance((PERIOD_MIN - 1) * MINUTE_S)
            self._stand.show(self._wearer.live())
            if minute % turn_min == 0:
                self._turn()
            if minute in MEALS_G:
                decisions_ms += self._meal(round(self._rng.normal(MEALS_G[minute], MEAL_SD_G)))
        if not decisions_ms:
            raise Failure(f"the benchmark's daemon dosed no meal all day: {self._status()['blocks']}")
        written, size = written_bytes(pid) - written, journal.stat().st_size - size
        return Day(resident_mib(pid), open_files(pid), written, size, decisions_ms)

    def relearn(self) -> None:
        """The clock stands still until the child process has ended."""
        self._turn(stepped.RELEARN)
        while (self.config.parent / "relearning").exists():
            time.sleep(0.1)
            self._turn()
        with closing(Journal(self.settings.journal)) as journal:
            outcome = journal.latest(Relearned)
        if outcome is None or outcome.message.startswith("relearning"):  # else the learner gave its verdict
            raise Failure(f"the benchmark's daemon did not relearn: {outcome}")

    def peak_mib(self) -> float:
        return resident_mib(self._daemon.pid, peak=True)

    def _start(self, stack: ExitStack) -> None:
        words = ("-m", stepped.__name__, self.config, self._clock.now_s())
        self._daemon = stack.enter_context(running(self.config.with_name("daemon.log"), *words))
        self._daemon.hear()
        self._turn()

    def _meal(self, carbs_g: float) -> list[float]:
        """The daemon's CPU time from the request to the answer, if the meal is dosed."""
        self._wearer.patient.eat(carbs_g)
        start_ms = process_cpu_ms(self._daemon.pid)
        decision = self._request("meal", carbs_g=carbs_g)
        used_ms = process_cpu_ms(self._daemon.pid) - start_ms
        return [used_ms] if self._request("confirm", id=decision["id"])["status"] == "sent" else []

    def _status(self) -> dict[str, Any]:
        return ask(self.settings.socket, "status")

    def _request(self, command: str, **arguments: object) -> dict[str, Any]:
        self._daemon.tell(f"{self._clock.now_s()} {stepped.REQUEST}")
        answer = ask(self.settings.socket, command, **arguments)
        self._daemon.hear()
        return answer

    def _turn(self, action: str = stepped.TICK) -> None:
        self._daemon.tell(f"{self._clock.now_s()} {action}")
        self._daemon.hear()


@contextmanager
def life(folder: Path, start_s: float) -> Iterator[Life]:
    with ExitStack() as stack:
        yield Life(stack, folder, start_s)
