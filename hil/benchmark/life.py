"""A virtual adult's days on a daemon in simulated time. The devices stay in this process, and out of its figures."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.loop.journal.entries import Relearned
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.settings import load_settings
from bolusd.hil.bench.day import SPEED
from bolusd.hil.bench.folder import HISTORY, MODEL, write_settings
from bolusd.hil.bench.stands import SerialStand
from bolusd.hil.bench.wearer import Wearer, fasting_adult
from bolusd.hil.benchmark import stepped
from bolusd.hil.benchmark.footprint import add_scheduler
from bolusd.hil.benchmark.meters import open_files, process_cpu_ms, resident_mib, written_bytes
from bolusd.hil.benchmark.processes import BOLUSD, run_cpu_ms, running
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
    packets: int  # on the air


class Life:
    def __init__(self, stack: ExitStack, folder: Path, start_s: float, python: Path | None) -> None:
        """With `python`, the daemon and its model are those of the bolusd that is installed there."""
        folder.mkdir()
        self._python = python or sys.executable
        self._clock, self._rng = VirtualClock(start_s), np.random.default_rng(0)
        self._wearer = Wearer(fasting_adult(start_s), self._clock)
        self._stand = SerialStand(stack, folder, self._wearer.pump, self._clock, speed=SPEED)
        self._stand.show(self._wearer.live())
        self.stick = self._stand.stick
        write_history(self._wearer.patient.history(), folder / HISTORY)
        run_cpu_ms(*BOLUSD, "train", folder / HISTORY, "--out", folder / MODEL, python=self._python)
        self.config = write_settings(folder, self._wearer, self._stand.tables, portable=True)
        add_scheduler(self.config)
        self.settings = load_settings(self.config)
        with ExitStack() as trial:  # fills the bytecode cache: compiling would count as the daemon's memory
            self._start(trial)
        self._start(stack)

    def live_day(self, turn_min: int = PERIOD_MIN, meals_g: Mapping[int, int] = MEALS_G) -> Day:
        """It begins with a new reservoir. With turns further apart than readings, the drivers backfill."""
        pid, journal = self._daemon.pid, self.settings.journal
        written, size, packets = written_bytes(pid), journal.stat().st_size, self.stick.packets
        self._status()  # early, so that its connection is long closed when the files are counted
        decisions_ms = []
        for minute in range(1, DAY_MIN + 1):
            self._clock.advance(MINUTE_S)
            if minute == 1:
                self._wearer.pump.rewind()
                self._wearer.pump.prime(PRIME_MU)
            if minute % PERIOD_MIN == 0:
                self._stand.show(self._wearer.live())
            if minute % turn_min == 0:
                self._turn()
            if minute in meals_g:
                decisions_ms += self._meal(round(self._rng.normal(meals_g[minute], MEAL_SD_G)))
        if meals_g and not decisions_ms:
            raise Failure(f"the benchmark's daemon dosed no meal all day: {self._status()['blocks']}")
        written, size = written_bytes(pid) - written, journal.stat().st_size - size
        return Day(
            resident_mib(pid), open_files(pid), written, size, decisions_ms, self.stick.packets - packets
        )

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
        self._daemon = stack.enter_context(
            running(self.config.with_name("daemon.log"), *words, python=self._python)
        )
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
def life(folder: Path, start_s: float, python: Path | None = None) -> Iterator[Life]:
    with ExitStack() as stack:
        yield Life(stack, folder, start_s, python)
