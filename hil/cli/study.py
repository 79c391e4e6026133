"""`bolusd-hil study`."""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from textwrap import fill

from bolusd.daemon.dosing.own.function import Function
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import write_text
from bolusd.daemon.method_address import is_address
from bolusd.daemon.reports import page
from bolusd.hil.patients.own import read_people
from bolusd.hil.study import tables
from bolusd.hil.study.arms import ARMS
from bolusd.hil.study.plan import POPULATIONS, Plan
from bolusd.hil.study.plots import headline_plot
from bolusd.hil.study.protocols import PROTOCOLS, SCENARIO, USUAL_PROTOCOLS
from bolusd.hil.study.relearning import WEEKS, run_relearning
from bolusd.hil.study.report import write_relearning_report, write_report
from bolusd.hil.study.scenario import read_scenario
from bolusd.hil.study.summary import Json, summarise
from bolusd.hil.study.trials import run_study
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
    add(
        "--arms",
        nargs="+",
        default=(),
        metavar="ARM",
        help=f"of {', '.join(ARMS)}, or FILE.py:NAME or MODULE:NAME for a dosing function of your own, "
        "which runs with your rights (default: the usual arms of each protocol)",
    )
    add(
        "--protocols",
        nargs="+",
        default=(),
        choices=PROTOCOLS,
        metavar="NAME",
        help=f"of {', '.join(PROTOCOLS)} (default all but the nights)",
    )
    add(
        "--scenario",
        type=Path,
        metavar="FILE.csv",
        help="run your own meals, from a table with the columns day, time and carbs_g",
    )
    add(
        "--physiology",
        choices=POPULATIONS,
        default="uva-padova",
        help="the patients' model (default uva-padova); both adds ten Hovorka adults to those 30",
    )
    add(
        "--patients",
        type=Path,
        nargs="+",
        default=(),
        metavar="FILE.csv",
        help="your own patients, in simglucose's parameter table; CR and CF may stand in a second table",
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
    add("--traces", type=Path, metavar="DIR", help="also write each trial's glucose, meals and doses as CSV")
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
    if args.arms or args.protocols or args.plot or args.scenario or args.traces:
        raise BadInput("--relearning takes no --arms, --protocols, --scenario, --traces or --plot.")
    summary = run_relearning(plan, args.workers, args.relearning)
    _save(summary, args.save)
    if args.report:
        write_relearning_report(args.report, summary)
    _show(summary, [tables.of_relearning(summary)], args.json)


def _trials(plan: Plan, args: argparse.Namespace) -> None:
    if args.report or args.plot:
        page.require_plots()
    if args.traces:
        _make_folder(args.traces)
    runs, strengths = run_study(plan, args.workers)
    summary = summarise(plan, runs, strengths)
    _save(summary, args.save)
    if args.report:
        write_report(args.report, plan, runs, summary)
    if args.plot:
        args.plot.write_bytes(page.png(headline_plot(summary)))
    details = [table for protocol in summary["protocols"].values() for table in tables.details(protocol)]
    # The main protocol comes last, where a terminal leaves it in sight.
    headlines = [
        table for key in reversed(plan.protocols) for table in reversed(tables.headlines(summary, key))
    ]
    _show(summary, [*details, *headlines], args.json)


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"--traces: cannot make the folder {path}: {error.strerror}.") from None
    page.check_target(path / "trace.csv")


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
    if args.patients and args.physiology != "uva-padova":
        raise BadInput("--patients holds UVA/Padova patients, so it takes no other --physiology.")
    asked = args.protocols or (() if args.scenario else USUAL_PROTOCOLS)
    plan = Plan(
        seeds=range(args.first_seed, args.first_seed + args.seeds),
        arms=_arms(args.arms),
        protocols=[*([SCENARIO] if args.scenario else []), *(key for key in PROTOCOLS if key in asked)],
        physiology=args.physiology,
        names=args.people,
        own_people=read_people(args.patients) if args.patients else (),
        scenario=read_scenario(args.scenario) if args.scenario else (),
        traces=args.traces,
    )
    names = [person.name for person in plan.population]
    if unknown := [name for name in args.people if name not in names]:
        raise BadInput(f"--people: there is no {unknown[0]!r}. The patients are {names[0]} to {names[-1]}.")
    return plan


def _arms(asked: Sequence[str]) -> list[str]:
    own = [arm for arm in dict.fromkeys(asked) if arm not in ARMS]
    for arm in own:
        if not is_address(arm):
            raise BadInput(
                f"--arms: there is no arm {arm!r}. Choose from {', '.join(ARMS)}, or give FILE.py:NAME."
            )
        Function(arm).close()  # so that a slip shows before any work
    return [*(arm for arm in ARMS if arm in asked), *own]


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
