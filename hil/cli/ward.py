"""`bolusd-hil ward`."""

import argparse
import queue
import re
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.notifier.receivers import read_receivers
from bolusd.hil.bench.folder import MARKER, claimed
from bolusd.hil.devices.broker import Broker
from bolusd.hil.ports import HOST, free_ports
from bolusd.hil.rehearsal.bed import LOW_MG_DL, Bed
from bolusd.hil.rehearsal.programs import Program, add_user, is_listening, write_ward_settings

BEDS, USER = 6, "nurse"
START_S, TURN_S = 180.0, 0.5
EVENTS: dict[str, tuple[Callable[[Bed], None], str]] = {
    "low": (
        lambda bed: bed.set_low(True),
        f"the sensor reads {LOW_MG_DL:g} mg/dL, which the daemon sees within a minute",
    ),
    "recover": (lambda bed: bed.set_low(False), "the sensor follows the body again"),
    "kill": (lambda bed: bed.daemon.kill(), "the daemon dies, as in a power cut"),
    "start": (lambda bed: bed.daemon.start(), "the daemon starts again"),
}
HELP = (
    f"Type one of these with a bed's number from 1 to {BEDS}, such as `low 3`. Ctrl-C ends the ward.\n"
    + "\n".join(f"  {name:<9}{what}" for name, (_, what) in EVENTS.items())
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dir", type=Path, required=True, help="where to put the settings, journals and logs")
    add("--port", type=int, help="of the ward's page (default: any that is free)")
    add("--urls-file", type=Path, metavar="FILE", help="send the alarms to the Apprise URLs in this file")
    parser.add_argument_group("while it runs", HELP)


def run(args: argparse.Namespace) -> None:
    if args.port is not None and (not 1 <= args.port <= 65535 or is_listening(args.port)):
        raise BadInput("--port must be a free port from 1 to 65535")
    if (args.dir / "ward.toml").exists() and not (args.dir / MARKER).exists():
        raise BadInput(
            f"{args.dir / 'ward.toml'} is not the bench's and would be replaced; name another folder"
        )
    if args.urls_file:
        read_receivers(args.urls_file)
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), claimed(args.dir) as folder, ExitStack() as stack:
        print(f"Starting {BEDS} rigs and the ward.", file=sys.stderr)
        _serve(_open_ward(stack, folder, args.port, args.urls_file))


def _open_ward(stack: ExitStack, folder: Path, port: int | None, urls_file: Path | None) -> list[Bed]:
    broker = stack.enter_context(Broker(folder / "broker", rigs=BEDS))
    spare, *ports = free_ports(BEDS + 1)
    port, users, config = port or spare, folder / "ward-users.json", folder / "ward.toml"
    beds = [Bed(stack, folder, broker, number, page, users) for number, page in enumerate(ports, start=1)]
    write_ward_settings(
        config,
        {
            "mqtt": asdict(broker.settings("ward")) | {"rig": None},
            "rigs": {bed.rig: f"http://{HOST}:{bed.port}/" for bed in beds},
            "web": {"port": port, "users": users},
            **({"notify": {"urls_file": urls_file.absolute()}} if urls_file else {}),
        },
    )
    add_user(config, USER, password := secrets.token_hex(6))
    # The ward first, so that it hears each rig's first status and need not wait for the next.
    (ward := Program(stack, "ward", config)).start()

    def ward_is_ready() -> bool:
        ward.check()
        return is_listening(port)

    _wait_for(ward_is_ready)
    for bed in beds:
        bed.daemon.start()
        bed.page.start()
    for bed in beds:
        _wait_for(bed.is_ready)
    print(f"Open http://{HOST}:{port}/ and log in as {USER} with the password {password}\nready", flush=True)
    print(HELP, file=sys.stderr)
    return beds


def _wait_for(condition: Callable[[], bool]) -> None:
    deadline_s = time.monotonic() + START_S
    while not condition():
        if time.monotonic() > deadline_s:
            raise Failure("the ward did not become ready; the logs are in its folder")
        time.sleep(TURN_S)


def _serve(beds: Sequence[Bed]) -> None:
    typed: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_lines, args=(typed,), daemon=True).start()
    while True:
        for bed in beds:
            bed.live()
        with suppress(queue.Empty):
            line = typed.get(timeout=TURN_S).decode(errors="replace").strip().lower()
            if event := re.fullmatch(rf"({'|'.join(EVENTS)})\s+(?:p0|rig)?([1-{BEDS}])", line):
                (act, what), bed = EVENTS[event[1]], beds[int(event[2]) - 1]
                act(bed)
                print(f"{bed.participant}: {what}.", file=sys.stderr)
            else:
                print(f"There is no such command or bed.\n{HELP}", file=sys.stderr)


def _read_lines(typed: queue.SimpleQueue[bytes]) -> None:
    # Unbuffered, as Python cannot exit cleanly while a thread holds the lock of `sys.stdin`.
    with suppress(OSError), open(0, "rb", buffering=0, closefd=False) as lines:
        for line in lines:
            typed.put(line)
