"""`bolusd export`."""

import argparse
from contextlib import closing, suppress
from pathlib import Path

from bolusd.daemon.audit.decisions import decision_row, write_decisions
from bolusd.daemon.audit.replay import replay
from bolusd.daemon.cli.common import add_config
from bolusd.daemon.client import ask
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.history import read_past
from bolusd.daemon.reports.trial import write_trial_report
from bolusd.daemon.settings import load_settings

NAMES = ("history.csv", "decisions.csv", "report.html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help=f"the folder for {', '.join(NAMES)}"
    )
    parser.add_argument("--force", action="store_true", help="replace those files if they are there")


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    history_path, table_path, report_path = paths = [args.out / name for name in NAMES]
    if not args.force and (taken := next(filter(Path.exists, paths), None)):
        raise BadInput(f"{taken} is there already; name another folder, or replace it with --force")
    with suppress(BadInput, Failure):  # a running daemon may hold its newest readings in memory
        ask(settings.socket, "sync")
    with closing(Journal(settings.journal)) as journal:
        past, audit = read_past(journal, settings.zone), replay(journal)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the folder {args.out}: {error.strerror}") from None
    rows = [decision_row(case, settings) for case in past.cases]
    write_history(past.history, history_path)
    write_decisions(rows, table_path)
    print(f"{audit.summary()}\nWrote {history_path} and {table_path}")
    write_trial_report(past.history, rows, audit.summary(), report_path)
    print(f"Wrote {report_path}")
