"""What grows as the daemon ages, and what must not."""

import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from statistics import median

from bolusd.daemon.client import ask
from bolusd.daemon.loop.journal.store import Journal, Row
from bolusd.daemon.settings import load_settings
from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.footprint import MEMORY
from bolusd.hil.benchmark.life import Day, life
from bolusd.hil.benchmark.meters import in_turn, process_cpu_ms
from bolusd.hil.benchmark.offline import BREAKFAST_S
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.benchmark.processes import BOLUSD, running
from bolusd.hil.patients.patient import DAY_S

TURN_MIN = 60  # each turn reads both devices, which is most of a simulated day's cost
RELEARN_EVERY_DAYS = 15
STATUS_REQUESTS = 20
FLAT_MEMORY = Target(1.05)
FLAT_TIME = Target(1.2)  # as close as two timings of the same work agree on a busy machine


def growth(plan: Plan) -> Iterator[Figure]:
    """The first day fills the daemon's memory, and is left out."""
    total, week = plan.sizes.growth_days, plan.sizes.week_days
    with life(plan.folder / "old", BREAKFAST_S) as old, life(plan.folder / "young", BREAKFAST_S) as young:
        young.live_day(TURN_MIN)
        days, young_days = [], []
        for number in range(1, total + 1):
            if number % RELEARN_EVERY_DAYS == 0:
                old.relearn()
            days.append(old.live_day(TURN_MIN))
            # Times taken minutes apart would show the machine's load, so a young daemon lives the last week too.
            if number > total - week:
                young_days.append(young.live_day(TURN_MIN))
        peak_mib = old.peak_mib()

    def compared(
        what: str, unit: str, early: Sequence[Day], value: Callable[[Day], float], flat: Target
    ) -> Figure:
        return Figure(
            f"Over {total} simulated days: {what}",
            Series(f"days {total - week + 1} to {total}", unit, [value(day) for day in days[-week:]]),
            Series(f"days 2 to {week + 1}", unit, [value(day) for day in early]),
            flat,
        )

    first_week = days[1 : week + 1]
    yield compared("resident memory", "MiB", first_week, lambda day: day.resident_mib, FLAT_MEMORY)
    yield compared("open files", "", first_week, lambda day: day.open_files, Target(1))
    yield compared(
        "CPU time to answer a meal", "ms", young_days, lambda day: median(day.decisions_ms), FLAT_TIME
    )
    yield Figure(
        f"Over {total} simulated days, {sum(len(day.decisions_ms) for day in days)} dosed meals "
        f"and {total // RELEARN_EVERY_DAYS} relearnings: memory",
        Series("peak resident", "MiB", [peak_mib]),
        target=MEMORY,
    )


def journal(plan: Plan) -> Iterator[Figure]:
    """The year is one simulated week many times over. Start-up is timed until the first answer."""
    count, copies = plan.sizes.week_days, plan.sizes.journal_copies
    # It ends now, so that a daemon on the real clock finds its last day recent.
    with life(plan.folder / "short", round(time.time()) - count * DAY_S) as lived:
        days = [lived.live_day() for _ in range(count)]
    yield Figure("The journal's growth", Series("a day", "kB", [day.journal_bytes / 1e3 for day in days]))

    long = shutil.copytree(lived.config.parent, plan.folder / "long") / lived.config.name
    lengthen(load_settings(long).journal, copies, count * DAY_S)
    labels = [f"{n * count} days, {_journal_mb(c):.1f} MB" for n, c in ((copies, long), (1, lived.config))]
    for what, (long_ms, short_ms) in _start_and_status_ms(plan.sizes.rounds, long, lived.config).items():
        yield Figure(
            f"CPU time of {what}, by the journal's length",
            Series(labels[0], "ms", long_ms),
            Series(labels[1], "ms", short_ms),
            FLAT_TIME,
        )


def lengthen(path: Path, copies: int, span_s: float) -> None:
    """Put copies of the journal's entries before them, each copy dated a span earlier, in one whole chain."""
    with closing(Journal(path)) as source:
        rows = list(source.rows())

    def chained() -> Iterator[Row]:
        last = None
        for back in reversed(range(copies)):
            for row in rows:
                moved = row._replace(seq=last.seq + 1 if last else 1, time_s=row.time_s - back * span_s)
                yield (last := moved._replace(hash=moved.hash_after(last)))

    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM entries")
        db.executemany("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)", chained())


def _start_and_status_ms(rounds: int, *configs: Path) -> dict[str, list[list[float]]]:
    """No device is plugged in: reading one takes the same time whatever the journal holds, and would hide the rest."""

    def start(stack: ExitStack, config: Path) -> int:
        daemon = stack.enter_context(
            running(config.with_name("daemon.log"), *BOLUSD, "run", "--config", config)
        )
        daemon.wait_for_status(load_settings(config).socket, ready=False)
        return daemon.pid

    def start_ms(config: Path) -> float:
        with ExitStack() as stack:
            return process_cpu_ms(start(stack, config))

    def status_ms(pid: int, socket: Path) -> float:
        before_ms = process_cpu_ms(pid)
        for _ in range(STATUS_REQUESTS):
            ask(socket, "status")
        return (process_cpu_ms(pid) - before_ms) / STATUS_REQUESTS

    with ExitStack() as stack:  # these starts also fill the bytecode caches
        asks = [partial(status_ms, start(stack, config), load_settings(config).socket) for config in configs]
        statuses_ms = in_turn(rounds, *asks)
    starts_ms = in_turn(rounds, *(partial(start_ms, config) for config in configs))
    return {"start-up, to the first answer": starts_ms, "answering `status`": statuses_ms}


def _journal_mb(config: Path) -> float:
    return load_settings(config).journal.stat().st_size / 1e6
