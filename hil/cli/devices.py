"""`bolusd-hil devices`."""

import argparse
import shlex
import signal
import sys
import textwrap
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from bolusd.daemon.dosing.model import save_model
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.learning.train import train
from bolusd.drivers.clock import SystemClock
from bolusd.drivers.device import DeviceError
from bolusd.hil.bench import folder as files
from bolusd.hil.bench.stands import FAULTS, MqttStand, SerialStand, Stand, is_occasional
from bolusd.hil.bench.wearer import ADULT, FASTED_S, Wearer, fasting
from bolusd.hil.cli.wiring import add_wiring, broker_login, check_wiring
from bolusd.hil.patients import hovorka, uva_padova
from bolusd.hil.patients.body import Person
from bolusd.safety.records import MINUTE_S

TURN_S = 0.1
REARM_S = 10 * MINUTE_S  # two readings, so that a fault on readings lets one through
STARTS_MG_DL = {"low": 58, "high": 275}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dir", type=Path, required=True, help="where to put bolusd.toml, the model and delivered.jsonl")
    add("--transport", choices=list(FAULTS), default="serial", help="how the devices talk (default serial)")
    add(
        "--fault",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="one of the faults below; repeatable",
    )
    add(
        "--patient",
        default=ADULT,
        metavar="NAME",
        help=f"who wears the devices: adult#001 to adult#010, the same for adolescent and child, "
        f"or adult#h01 to adult#h30 (default {ADULT})",
    )
    add("--start", choices=STARTS_MG_DL, help="begin with a low or a high glucose, to rehearse for it")
    add_wiring(parser)
    for transport, names in FAULTS.items():
        listed = textwrap.fill(", ".join(names), 76, break_on_hyphens=False)
        parser.add_argument_group(f"{transport} faults", listed)


def run(args: argparse.Namespace) -> None:
    _check_faults(args)
    check_wiring(args)
    person = _person(args.patient)
    login = broker_login(args)
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda received, _: signals.append(received))
    with files.claimed(args.dir) as folder, ExitStack() as stack:
        clock = SystemClock()
        patient = fasting(person, round(clock.now_s()) - 1, STARTS_MG_DL.get(args.start))
        history = patient.history()
        wearer = Wearer(patient, clock, partial(files.note_delivery, folder))
        files.begin(folder, wearer)
        stand: Stand
        if args.transport == "serial":
            stand = SerialStand(stack, folder, wearer.pump, clock, args.cgm_port, args.pump_port)
        else:
            stand = MqttStand(stack, folder, wearer.pump, clock, login)
        stand.show(wearer.live())
        write_history(history, folder / files.HISTORY)
        until_s = patient.time_s - FASTED_S if args.start else None
        save_model(train(history, until_s=until_s), folder / files.MODEL)
        remote = bool(args.cgm_port or args.pump_port or args.broker)
        settings = files.write_settings(folder, wearer, stand.tables, portable=remote)
        faults = list(dict.fromkeys(args.fault))
        for fault in faults:
            stand.arm(fault)
        print("ready", flush=True)
        print(f"Next, in another terminal: bolusd run --config {shlex.quote(str(settings))}", file=sys.stderr)
        _serve(folder, wearer, stand, list(filter(is_occasional, faults)), signals)


def _serve(folder: Path, wearer: Wearer, stand: Stand, occasional: Sequence[str], signals: list[int]) -> None:
    armed_s = time.monotonic()
    while True:
        if signals:
            if signals.pop(0) != signal.SIGUSR1:
                return
            try:
                stand.interrupt()
            except DeviceError as error:
                raise Failure(str(error)) from None
            print("The connections were interrupted.", file=sys.stderr)
        if readings := wearer.live():
            stand.show(readings)
        for grams in files.take_meals(folder):
            wearer.patient.eat(grams)
            print(f"The patient eats {grams:g} g.", file=sys.stderr)
        if time.monotonic() - armed_s >= REARM_S:
            armed_s = time.monotonic()
            for fault in occasional:
                stand.arm(fault)
        time.sleep(TURN_S)


def _person(name: str) -> Person:
    for people in (uva_padova.people, hovorka.people):
        if found := [person for person in people() if person.name == name]:
            return found[0]
    raise BadInput(f"--patient: there is no {name!r}. The names are like adult#001, child#010 and adult#h01.")


def _check_faults(args: argparse.Namespace) -> None:
    for fault in args.fault:
        if fault not in FAULTS[args.transport]:
            names = ", ".join(FAULTS[args.transport])
            raise BadInput(f"the {args.transport} bench has no fault {fault!r}; choose from {names}")
