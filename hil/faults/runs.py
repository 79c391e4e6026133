"""Plays one scenario or one random episode on a bench of its own, and says how it went."""

import logging
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from bolusd.hil.faults.bench import Bench
from bolusd.hil.faults.judge import Broken
from bolusd.hil.faults.live import ProcessBench, Remote, RemoteBench
from bolusd.hil.faults.mix import Mix, setup_for
from bolusd.hil.faults.scenarios.catalogue import SCENARIOS
from bolusd.hil.faults.supervisor import clear_up, recover
from bolusd.hil.faults.virtual import VirtualBench

AnyBench = TypeVar("AnyBench", bound=Bench)


@dataclass(frozen=True, slots=True)
class Outcome:
    name: str
    transport: str
    counts: Counter[str]
    failure: str | None
    again: str  # the arguments that repeat it
    steps: list[str]  # only of a failure


def play_episode(job: tuple[int, int, str]) -> Outcome:
    seed, meals, transport = job
    with _place() as (stack, folder):
        bench = VirtualBench(stack, folder, setup := setup_for(seed, transport))
        bench.note(str(setup))
        failure = _failure(bench, lambda bench: Mix(bench, seed).play(meals))
        return _outcome(bench, f"seed {seed}", failure, f"--seed {seed} --meals {meals}")


def play_scenario(job: tuple[str, str], old_pump: bool = False) -> Outcome:
    """Each ends with the fifth invariant."""
    scenario, transport = SCENARIOS[job[0]], job[1]
    setup = replace(scenario.setup, transport=transport, old_pump=old_pump or scenario.setup.old_pump)
    with _place() as (stack, folder):
        if scenario.needs == "process":
            process = ProcessBench(stack, folder, setup)
            failure = _failure(process, scenario.play) or _failure(process, clear_up)
            return _outcome(process, scenario.name, failure, scenario.name)
        bench = VirtualBench(stack, folder, setup)
        failure = _failure(bench, scenario.play) or _failure(bench, recover)
        return _outcome(bench, scenario.name, failure, scenario.name)


def play_remote(names: Sequence[str], remote: Remote, meal_g: float) -> Iterator[Outcome]:
    with _place() as (stack, folder):
        yield from play_in_a_row(RemoteBench(stack, folder, remote, meal_g), names)


def play_in_a_row(bench: Bench, names: Sequence[str]) -> Iterator[Outcome]:
    """One pump serves them all, as an installed daemon remembers it. A failure ends the run."""

    def play(bench: Bench, name: str) -> None:
        clear_up(bench, to_dose=True)
        SCENARIOS[name].play(bench)
        clear_up(bench)

    for name in names:
        before = bench.tally()
        failure = _failure(bench, partial(play, name=name))
        yield replace(_outcome(bench, name, failure, name), counts=bench.tally() - before)
        if failure:
            return


@contextmanager
def _place() -> Iterator[tuple[ExitStack, Path]]:
    with tempfile.TemporaryDirectory(prefix="bolusd-faults-") as folder, ExitStack() as stack:
        # The daemon has much to say of its faults, and the steps say it better.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        yield stack, Path(folder)


def _failure(bench: AnyBench, play: Callable[[AnyBench], None]) -> str | None:
    try:
        play(bench)
        bench.judge.check_journal()
    except Broken as broken:
        return str(broken)
    except Exception:
        return f"an error that nothing handled:\n{traceback.format_exc()}"
    return "; ".join(bench.judge.breaches) or None


def _outcome(bench: Bench, name: str, failure: str | None, again: str) -> Outcome:
    transport = bench.settings.pump.transport
    steps = list(bench.steps) if failure else []
    if failure:  # at once, as a long run's report is long in coming
        print(f"{name} over {transport} failed: {failure}", file=sys.stderr, flush=True)
    return Outcome(name, transport, bench.tally(), failure, f"{again} --transport {transport}", steps)
