"""`bolusd ward` with 100 rigs on a real broker, through hours of their messages sent at full speed."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict
from datetime import UTC, datetime
from http.cookiejar import CookieJar
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, OpenerDirector, ProxyHandler, build_opener

from bolusd.daemon.errors import Failure
from bolusd.drivers.mqtt.fields import encode
from bolusd.drivers.mqtt.link import Link
from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.meters import process_cpu_ms, resident_mib
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.devices.broker import Broker
from bolusd.hil.ports import HOST, free_ports
from bolusd.hil.rehearsal.programs import Program, add_user, is_listening, write_ward_settings

RIGS = 100
ROUND_S = 30  # between one rig's statuses
PASSWORD = "for the benchmark"
PATIENCE_S = 120.0


def ward(plan: Plan) -> Iterator[Figure]:
    """Each round is timed by the clock, until the page shows every rig's new status."""
    rounds, keeps_up = plan.sizes.ward_rounds, Target(0.1)
    with ExitStack() as stack:
        try:
            broker = stack.enter_context(Broker(plan.folder / "broker", rigs=RIGS))
            (port,), config = free_ports(1), plan.folder / "ward.toml"
            write_ward_settings(config, {"mqtt": asdict(broker.settings("ward")), "web": {"port": port}})
            add_user(config, "nurse", PASSWORD)
        except Failure as error:  # as where mosquitto or the `web` extra is not installed
            yield Figure(f"The ward with {RIGS} rigs", None, target=keeps_up, absent=str(error))
            return
        (program := Program(stack, "ward", config)).start()
        links = [
            stack.enter_context(closing(Link(broker.settings("daemon", f"rig{n + 1}")))) for n in range(RIGS)
        ]
        for link in links:
            link.start()
        browser = _log_in(program, port)
        for link in links:
            link.sync(PATIENCE_S)
        took_s, cpu_ms, memory_mib = [], [], []
        for number in range(rounds):
            start_s, start_ms = time.monotonic(), process_cpu_ms(program.pid)
            _one_round(links, browser, port, number)
            took_s.append(time.monotonic() - start_s)
            cpu_ms.append(process_cpu_ms(program.pid) - start_ms)
            memory_mib.append(resident_mib(program.pid))
    yield Figure(
        f"The ward: from {RIGS} rigs each sending a status until the page shows them all",
        Series("time taken", "s", took_s),
        Series("time to their next status", "s", [ROUND_S] * rounds),
        keeps_up,
    )
    yield Figure(f"The ward's work for those {RIGS} statuses and their page", Series("CPU", "ms", cpu_ms))
    yield Figure(
        f"The ward's resident memory over {rounds * RIGS} statuses",
        Series("at the end", "MiB", memory_mib[-1:]),
        Series("after a quarter of them", "MiB", [memory_mib[rounds // 4]]),
        Target(1.1),
    )


def _log_in(program: Program, port: int) -> OpenerDirector:
    while not is_listening(port):
        program.check()
        time.sleep(0.1)
    browser = build_opener(ProxyHandler({}), HTTPCookieProcessor(CookieJar()))
    browser.open(
        f"http://{HOST}:{port}/login", urlencode({"user": "nurse", "password": PASSWORD}).encode()
    ).close()
    return browser


def _one_round(links: list[Link], browser: OpenerDirector, port: int, number: int) -> None:
    for link in links:
        link.publish(link.settings.topic("status"), _status(link.settings.rig, number), retain=True)
    deadline_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline_s:
        with browser.open(f"http://{HOST}:{port}/live") as page:
            if page.read().count(f"Round {number}.".encode()) == RIGS:
                return
        time.sleep(0.02)
    raise Failure("the ward did not show every rig's status")


def _status(rig: str, number: int) -> bytes:
    """With a full chart, a new reading, and an alarm whose words show on the page which round it is."""
    now_s = time.time()
    now = datetime.fromtimestamp(now_s, UTC).isoformat()
    return encode(
        sent=now_s,
        participant=rig.upper(),
        units="mg/dL",
        glucose={"mg_dl": 80 + number % 150, "time": now, "direction": "steady"},
        trace=[{"time_s": now_s - 300 * n, "mg_dl": 80 + 4 * n} for n in range(36)],
        iob_u=1.5,
        pump={"state": "normal"},
        alarms=[{"code": "low_reservoir", "message": f"Round {number}.", "since": now}],
        acknowledged_alarms=[],
    )
