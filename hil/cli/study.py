"""`bolusd-hil study`."""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path
from textwrap import fill

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import write_text
from bolusd.daemon.reports import page
from bolusd.hil.study import tables
from bolusd.hil.study.arms import ARMS
from bolusd.hil.study.plots import headline_plot
from bolusd.hil.study.protocols import PROTOCOLS
from bolusd.hil.study.relearning import WEEKS, run_relearning
from bolusd.hil.study.report import write_relearning_report, write_report
from bolusd.hil.study.summary import Json, summarise
from bolusd.hil.study.trials import POPULATIONS, Plan, run_study
from bolusd.hil.study.workers import all_cores

TEXT_COLUMNS = 120
MAX_SEEDS = 256
MAX_WORKERS = 1024
MAX_WEEKS = 52


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seeds", type=int, default=16, metavar="N", help="how many seeds (default 16)")
    add(
        "--first-seed",
        type=int,
        default=1000,
        metavar="N",
        help="default 1000; tune a method on seeds under 100",
    )
    add("--arms", nargs="+", choices=ARMS, metavar="ARM", help=f"of {', '.join(ARMS)} (default all)")
    add(
        "--protocols",
        nargs="+",
        choices=PROTOCOLS,
        metavar="NAME",
        help=f"of {', '.join(PROTOCOLS)} (default all)",
    )
    add(
        "--physiology",
        choices=POPULATIONS,
        default="uva-padova",
        help="the patients' model (default uva-padova)",
    )
    add("--people", nargs="+", default=(), metavar="NAME", help="only these, such as child#008 (default all)")
    add(
        "--relearning",
        type=int,
        nargs="?",
        const=WEEKS,
        metavar="WEEKS",
        help=f"instead, run so many weeks ({WEEKS}) of daily relearning from three carb ratios",
    )
    add("--workers", type=int, default=all_cores(), metavar="N", help="processes (default one a core)")
    add(
        "--report",
        type=Path,
        metavar="FILE.html",
        help="also write a report with plots; needs the extra `plot`",
    )
    add("--plot", type=Path, metavar="FILE.png", help="also write the report's first plot")
    add("--save", type=Path, metavar="FILE.json", help="also write the figures as JSON")
    add("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> None:
    plan = _plan(args)
    targets = [path for path in (args.save, args.report, args.plot) if path]
    if len({path.resolve() for path in targets}) < len(targets):
        raise BadInput("--save, --report and --plot each need a file of their own.")
    for path in targets:
        page.check_target(path)
    (_relearning if args.relearning else _trials)(plan, args)


def _relearning(plan: Plan, args: argparse.Namespace) -> None:
    if args.arms or args.protocols or args.plot:
        raise BadInput("--relearning takes no --arms, --protocols or --plot.")
    summary = run_relearning(plan, args.workers, args.relearning)
    _save(summary, args.save)
    if args.report:
        write_relearning_report(args.report, summary)
    _show(summary, [tables.of_relearning(summary)], args.json)


def _trials(plan: Plan, args: argparse.Namespace) -> None:
    if args.report or args.plot:
        page.require_plots()
    runs, strengths = run_study(plan, args.workers)
    summary = summarise(plan, runs, strengths)
    _save(summary, args.save)
    details = [
        table
        for key, protocol in summary["protocols"].items()
        for table in (tables.of_people(key, protocol), *tables.of_cohorts(key, protocol))
    ]
    if args.report:
        write_report(args.report, plan, runs, summary)
    if args.plot:
        args.plot.write_bytes(page.png(headline_plot(summary)))
    _show(summary, [*details, *tables.headlines(summary)], args.json)


def _plan(args: argparse.Namespace) -> Plan:
    for flag, count, most in (
        ("--seeds", args.seeds, MAX_SEEDS),
        ("--workers", args.workers, MAX_WORKERS),
        ("--relearning", args.relearning, MAX_WEEKS),
    ):
        if count is not None and not 1 <= count <= most:
            raise BadInput(f"{flag} must be from 1 to {most}, not {count}.")
    if args.first_seed < 0:
        raise BadInput(f"--first-seed must be 0 or more, not {args.first_seed}.")
    names = [person.name for person in POPULATIONS[args.physiology]()]
    if unknown := [name for name in args.people if name not in names]:
        raise BadInput(
            f"--people: {args.physiology} has no {unknown[0]!r}. It has {names[0]} to {names[-1]}."
        )
    return Plan(
        seeds=range(args.first_seed, args.first_seed + args.seeds),
        arms=[arm for arm in ARMS if arm in (args.arms or ARMS)],
        protocols=[key for key in PROTOCOLS if key in (args.protocols or PROTOCOLS)],
        physiology=args.physiology,
        names=args.people,
    )


def _save(summary: Json, path: Path | None) -> None:
    if path:
        write_text(path, [json.dumps(summary, allow_nan=False), "\n"])


def _show(summary: Json, some: Iterable[tables.Table], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary, allow_nan=False))
        return
    print(fill(tables.introduction(summary), TEXT_COLUMNS))
    for header, rows, caption in some:
        table = page.text_table(header, rows).replace(tables.FIGURE_SPACE, " ")
        print(f"\n{fill(caption, TEXT_COLUMNS)}\n{table}")
