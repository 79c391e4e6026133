"""`bolusd-hil benchmark`."""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from bolusd.daemon.cli.common import add_json
from bolusd.daemon.errors import BadInput
from bolusd.hil.benchmark import deciding, footprint, growth, offline, simulating, ward, wear
from bolusd.hil.benchmark.figures import Figure
from bolusd.hil.benchmark.meters import machine
from bolusd.hil.benchmark.plan import QUICK, Plan, Sizes
from bolusd.hil.benchmark.processes import cache_bytecode

ROWS: dict[str, tuple[Callable[[Plan], Iterator[Figure]], str]] = {
    "decision": (deciding.decision, "one decision, beside 33 evaluations of the paper's cost"),
    "search": (deciding.search, "the paper's search, beside scikit-optimize"),
    "quality": (deciding.quality, "the search's answer, beside a grid of every pump step"),
    "recommend": (offline.recommend, "the whole `bolusd recommend`, beside importing NumPy"),
    "daemon": (footprint.footprint, "the running daemon's memory and idle CPU share"),
    "simulator": (simulating.simulator, "a patient-day, beside simglucose"),
    "controller": (simulating.controller, "a patient-day through the real controller, beside simglucose"),
    "training": (offline.training, "training on 90 days, beside 9"),
    "import": (offline.importing, "importing 900 days, beside 90"),
    "growth": (growth.growth, "memory, open files and decision time over 90 days"),
    "journal": (growth.journal, "the journal's growth; start-up and status on a year's journal"),
    "ward": (ward.ward, "`bolusd ward` keeping up with 100 rigs, and its memory"),
    "wear": (wear.wear, "a day's radio packets and disk writes, beside an earlier release"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="which of the rows below to measure (default all)")
    add(
        "--peers",
        default=sys.executable,
        metavar="PYTHON",
        help="a Python that has scikit-optimize and simglucose (default this one)",
    )
    add("--release", metavar="PYTHON", help="a Python that has an earlier bolusd, for the row wear")
    add(
        "--dir",
        type=Path,
        default=Path(os.environ.get("TMPDIR") or "/var/tmp"),  # /tmp may be memory, which counts no writes
        help="where to work, on the disk to be measured (default $TMPDIR, or /var/tmp)",
    )
    add("--quick", action="store_true", help="do little of each, for a first look; the figures are rough")
    add_json(parser)
    parser.add_argument_group("rows", "\n".join(f"{name:<11}{about}" for name, (_, about) in ROWS.items()))


def run(args: argparse.Namespace) -> None:
    if unknown := [name for name in args.rows if name not in ROWS]:
        raise BadInput(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if (peers := shutil.which(args.peers)) is None:
        raise BadInput(f"--peers: {args.peers} is not a program; name a Python, such as peers/bin/python")
    if (release := args.release and shutil.which(args.release)) is None and args.release:
        raise BadInput(
            f"--release: {args.release} is not a program; name a Python that has an earlier bolusd"
        )
    if not (args.dir.is_dir() and os.access(args.dir, os.W_OK)):
        raise BadInput(f"--dir: {args.dir} is not a folder that this user can write in")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the child processes are stopped too
    computer, figures = machine(), []
    if not args.json:
        print(_heading(computer, args.quick), flush=True)
    with tempfile.TemporaryDirectory(prefix="bolusd-benchmark-", dir=args.dir.resolve()) as work:
        cache_bytecode(Path(work, "bytecode"))
        for name in dict.fromkeys(args.rows or ROWS):
            print(f"Measuring {name}.", file=sys.stderr)
            (folder := Path(work, name)).mkdir()
            plan = Plan(
                QUICK if args.quick else Sizes(), folder, Path(peers), Path(release) if release else None
            )
            for figure in ROWS[name][0](plan):
                figures.append({"row": name, **figure.to_json()})
                if not args.json:
                    print(f"\n{figure}", flush=True)
    verdicts = [figure["verdict"] for figure in figures]
    if args.json:
        print(json.dumps({"machine": computer, "quick": args.quick, "figures": figures}))
    else:
        print(
            f"\nTargets missed: {verdicts.count('missed')}. Not measured: {verdicts.count('not measured')}."
        )


def _heading(computer: dict[str, object], quick: bool) -> str:
    return (
        "{processor} ({architecture}), {cores} cores, {memory_mib} MiB, load {load}\n"
        "{system}, Python {python}, NumPy {numpy}, bolusd {bolusd}\n"
        "Each figure is a median (lowest to highest, count). A ratio is the median of its pairs."
    ).format_map(computer) + ("\nThis is a quick run: its figures are rough." if quick else "")
