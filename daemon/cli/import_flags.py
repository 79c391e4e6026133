"""The flags of an import, and the one call by which a command takes histories and exports alike."""

import argparse
import sys
from collections.abc import Sequence
from math import inf
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.clocks.dates import ORDERS
from bolusd.daemon.history.clocks.zones import find_zone
from bolusd.daemon.history.events import Options
from bolusd.daemon.history.formats.tables import unit_in
from bolusd.daemon.history.importing import import_files
from bolusd.daemon.history.records import History
from bolusd.daemon.history.summary import in_words, summarise

LONG_ACTING_FROM_U = 20.0


def add_import_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading exports").add_argument
    add("--timezone", metavar="ZONE", help="the zone of the devices' clocks, such as Europe/Paris")
    add("--date-order", choices=ORDERS, type=str.lower, help="how to read a date such as 03/04/26")
    add(
        "--glucose-unit",
        choices=("mg/dl", "mmol/l"),
        type=str.lower,
        help="the unit of a file that leaves it in doubt",
    )
    add("--exchange-grams", metavar="G", type=_amount, help="grams of carbohydrate in an exchange or serving")
    add(
        "--long-acting-from",
        metavar="U",
        type=_amount,
        default=LONG_ACTING_FROM_U,
        help="a logged dose of unstated kind is long-acting from this size up (default %(default)g)",
    )


def import_options(args: argparse.Namespace, until_s: float = inf) -> Options:
    zone = None if args.timezone is None else find_zone(args.timezone)
    if args.timezone is not None and zone is None:
        raise BadInput(f"--timezone {args.timezone!r} is not a known zone. Give one such as Europe/Paris.")
    unit = unit_in(args.glucose_unit or "")
    return Options(zone, args.date_order, unit, args.exchange_grams, args.long_acting_from, until_s)


def load_history(
    paths: Sequence[Path], args: argparse.Namespace, until_s: float | None = None
) -> tuple[History, dict[str, int]]:
    """With what is worth checking. Where any file is an export, what was understood goes to standard error."""
    imported = import_files(paths, import_options(args, inf if until_s is None else until_s))
    if not imported.ignored and all(export.is_history for export in imported.exports):
        return imported.history, {}
    summary = summarise(imported)
    print(in_words(summary, needs_meals=not args.no_carbs), file=sys.stderr)
    return imported.history, {note["what"]: note["count"] for note in summary["notes"]}


def _amount(text: str) -> float:
    try:
        if 0 < (value := float(text.replace(",", "."))) < inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
