"""`bolusd export`: one participant's record, as files."""

import argparse
import sys
from contextlib import closing, suppress
from pathlib import Path

from bolusd.daemon.audit import decisions, events, manifest
from bolusd.daemon.audit.period import Period, asked_period, day_or_time, participants_in, trial_period
from bolusd.daemon.audit.replay import replay
from bolusd.daemon.audit.spreadsheet import write_history_of, write_table
from bolusd.daemon.cli.common import add_config
from bolusd.daemon.client import ask
from bolusd.daemon.daily import iso_time
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.journal.entries import VERSION
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.history import read_past
from bolusd.daemon.reports.trial import Trial, write_trial_report
from bolusd.daemon.settings import Settings, load_settings

NAMES = ("history.csv", "decisions.csv", "events.csv", manifest.FILE_NAME, "report.html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help=f"the folder for {', '.join(NAMES)}")
    add("--from", dest="first", type=day_or_time, metavar="TIME", help="the first day, or a time to start at")
    add("--to", dest="last", type=day_or_time, metavar="TIME", help="the last day, or a time to stop at")
    add("--force", action="store_true", help="replace those files if they are there")


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    paths = [args.out / name for name in NAMES]
    history_path, decisions_path, events_path, manifest_path, report_path = paths
    if not args.force and (taken := next(filter(Path.exists, paths), None)):
        raise BadInput(f"{taken} is there already; name another folder, or replace it with --force")
    asked = asked_period(args.first, args.last, settings.zone)
    with suppress(BadInput, Failure):  # a running daemon may hold its newest readings in memory
        ask(settings.socket, "sync")
    with closing(Journal(settings.journal)) as journal:
        covered = _covered(asked, trial_period(journal), settings)
        past, audit = read_past(journal, settings.zone), replay(journal)
        happened = [row for row in events.event_rows(journal, past, settings) if asked.holds(row["time_s"])]
        cases = [case for case in past.cases if asked.holds(case.time_s)]
        methods = decisions.methods_used(cases, journal)
        others = [code for code in participants_in(journal, covered) if code != settings.participant]
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the folder {args.out}: {error.strerror}") from None

    decided = [decisions.decision_row(case, settings) for case in cases]
    start, end = (iso_time(time_s, settings.zone) for time_s in covered)
    write_history_of(settings.participant, asked.of(past.history), history_path)
    write_table(decisions.COLUMNS, decided, decisions_path)
    write_table(events.COLUMNS, happened, events_path)
    manifest.write_manifest(
        manifest.Manifest(settings.participant, start, end, settings.units, methods, VERSION), manifest_path
    )
    print(audit.summary(), *(f"Wrote {path}" for path in paths[:-1]), sep="\n")

    warnings = [
        f"In this period the daemon also ran as {', '.join(others)}. Check whose data this is."
    ] * bool(others)
    if audit.differences:
        warnings.append("The journal does not replay. Run `bolusd replay` before you rely on this record.")
    print(*warnings, sep="\n", end="\n" * bool(warnings), file=sys.stderr)
    during = [row for row in happened if covered.holds(row["time_s"])]
    history = covered.trace_of(past.history)
    trial = Trial(settings.participant, *covered, history, decided, during, audit.summary(), warnings)
    write_trial_report(trial, settings.units, report_path)
    print(f"Wrote {report_path}")


def _covered(asked: Period, trial: Period, settings: Settings) -> Period:
    """What the report covers."""
    if asked.start_s >= asked.end_s:
        raise BadInput("--from must be earlier than --to")
    covered = asked.within(trial)
    if covered.start_s >= covered.end_s and asked != Period():
        first, last = (iso_time(time_s, settings.zone) for time_s in trial)
        raise BadInput(f"the daemon did not run in that period; the journal goes from {first} to {last}")
    return covered
