"""The memory and idle CPU share of `bolusd run`, in real time against `bolusd-hil devices`."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure
from bolusd.daemon.settings import load_settings
from bolusd.hil.bench.folder import SETTINGS
from bolusd.hil.bench.stands import FAULTS
from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.meters import process_cpu_ms, resident_mib
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.benchmark.processes import BOLUSD, Process, running
from bolusd.safety.records import HOUR_S

MEMORY = Target(60, 50)
MEAL_G = 50


def footprint(plan: Plan) -> Iterator[Figure]:
    """Idle, then a dosed meal. Relearning runs in another process, and is not counted."""
    with ExitStack() as stack:
        daemons = {}
        for transport in FAULTS:
            (folder := plan.folder / transport).mkdir()
            words = ("-m", "bolusd.hil.cli", "devices", "--dir", folder, "--transport", transport)
            try:
                stack.enter_context(running(folder / "bench.log", *words)).hear()
            except Failure as error:  # as where mosquitto is not installed
                yield Figure(f"The daemon over {transport}", None, target=MEMORY, absent=str(error))
            else:
                daemons[transport] = _start(stack, folder)
        shares_pct = _idle_pct([daemon for daemon, _ in daemons.values()], plan.sizes.idle_s)
        for (transport, (daemon, socket)), share_pct in zip(daemons.items(), shares_pct, strict=True):
            _dose_a_meal(socket)
            yield Figure(
                f"The daemon's memory over {transport}, with its scheduler, after a dosed meal",
                Series("peak resident", "MiB", [resident_mib(daemon.pid, peak=True)]),
                target=MEMORY,
            )
            yield Figure(
                f"The daemon over {transport}, idle for {plan.sizes.idle_s:g} s",
                Series("CPU", "% of a core", [share_pct]),
            )


def add_scheduler(config: Path) -> None:
    """It is loaded only if it has a job. This one is not due for half a day."""
    at = time.strftime("%H:%M", time.gmtime(time.time() + 12 * HOUR_S))
    with config.open("a") as file:
        file.write(f'\n[relearning]\nat = "{at}"\n')


def _start(stack: ExitStack, folder: Path) -> tuple[Process, Path]:
    config = folder / SETTINGS
    add_scheduler(config)
    socket, start = load_settings(config).socket, (folder / "daemon.log", *BOLUSD, "run", "--config", config)
    with running(*start) as compiler:  # fills the bytecode cache
        compiler.wait_for_status(socket, ready=True)
    daemon = stack.enter_context(running(*start))
    daemon.wait_for_status(socket, ready=True)
    return daemon, socket


def _idle_pct(daemons: list[Process], seconds: float) -> list[float]:
    before_ms = [process_cpu_ms(daemon.pid) for daemon in daemons]
    time.sleep(seconds)
    used_ms = (process_cpu_ms(daemon.pid) - ms for daemon, ms in zip(daemons, before_ms, strict=True))
    return [100 * ms / 1000 / seconds for ms in used_ms]


def _dose_a_meal(socket: Path) -> None:
    decision = ask(socket, "confirm", id=ask(socket, "meal", carbs_g=MEAL_G)["id"])
    if decision["status"] not in ("sent", "delivered"):
        raise Failure(f"the benchmark's meal was not dosed: {decision['reasons']}")
