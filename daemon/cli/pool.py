"""`bolusd pool`: several participants' exports become one report, by arm."""

import argparse
import json
from pathlib import Path

from bolusd.daemon.audit.pooling import pool
from bolusd.daemon.cli.common import add_json
from bolusd.daemon.errors import BadInput
from bolusd.daemon.reports import page
from bolusd.daemon.reports.metrics import LABELS
from bolusd.daemon.reports.pooled import NO_TEST, arms_table, thin_data, write_pooled_report
from bolusd.daemon.units import UNITS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "exports",
        type=Path,
        nargs="*",
        metavar="EXPORT",
        help="a folder from `bolusd export`; its arm is the method that dosed",
    )
    add(
        "--arm",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "EXPORT"),
        help="an arm's name, and then its participants' folders",
    )
    add("--report", type=Path, metavar="FILE.html", help="write the report; needs the extra `plot`")
    add("--show-unit", choices=UNITS, help="the unit of glucose (that of the exports)")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    folders: list[tuple[str | None, Path]] = [(None, folder) for folder in args.exports]
    for name, *own in args.arm:
        if not own or (Path(name) / "history.csv").is_file():
            raise BadInput("--arm takes a name and then its folders, as in --arm control P01 P02.")
        folders += ((name, Path(folder)) for folder in own)
    if not folders:
        raise BadInput("name the folders that `bolusd export` wrote. See `bolusd pool --help`.")
    if args.report:
        page.check_target(args.report)
        if args.report.exists() and any(args.report.resolve().parent == f.resolve() for _, f in folders):
            raise BadInput(f"{args.report} is part of an export. Choose another name for the report.")
        page.require_plots()
    arms, unit, notes = pool(folders)
    unit, notes = args.show_unit or unit, notes + thin_data(arms)
    if args.report:
        write_pooled_report(args.report, arms, notes, unit)
    if args.json:
        each = [
            {
                "name": arm.name,
                "metrics": {key: arm.spread(key) for key in LABELS},
                "participants": [
                    {"participant": p.code, "days": p.days, **p.metrics} for p in arm.participants
                ],
            }
            for arm in arms
        ]
        print(json.dumps({"arms": each, "notes": notes}))
        return
    print(page.text_table(*arms_table(arms, unit)))
    print("", f"Each figure is the mean ± SD over participants. {NO_TEST}", *notes, sep="\n")
    print(
        f"Wrote {args.report}." if args.report else "For each participant, add --report FILE.html or --json."
    )
