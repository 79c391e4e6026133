"""`bolusd meal` and `bolusd revise`, which both print a decision."""

import argparse
import shlex
from typing import Any

from bolusd.daemon.cli.common import add_config, add_json, show
from bolusd.daemon.cli.show import decision_text
from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.daemon.values import amount

ARGUMENTS = ("id", "carbs_g", "ago_min", "another", "note")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    if parser.get_default("command") == "revise":
        add("id", metavar="MEAL_ID", help="as `bolusd meal` or `bolusd status` printed it")
        add(
            "--carbs",
            dest="carbs_g",
            type=amount,
            metavar="G",
            help="the meal's grams in all; 0 if not eaten",
        )
    else:
        add(
            "carbs_g",
            nargs="?",
            type=amount,
            metavar="GRAMS",
            help="carbohydrate; leave out for a --no-carbs model",
        )
        add("--id", help="a name for this meal; once dosed, it never doses again")
        add("--another", action="store_true", help="this is more food, and not an earlier meal again")
        add("--note", default="", help="text to keep with the decision")
    add(
        "--ago", dest="ago_min", type=amount, metavar="MINUTES", help="how long ago the meal began, up to 240"
    )
    add_config(parser)
    add_json(parser)


def request(args: argparse.Namespace) -> dict[str, Any]:
    return {"command": args.command, **{key: getattr(args, key) for key in ARGUMENTS if key in args}}


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    decision = ask(settings.socket, **request(args))
    text = decision_text(decision, settings.units)
    if decision["status"] == "proposed":
        command = shlex.join(["bolusd", "confirm", decision["id"], "--config", str(args.config)])
        text += f"\nNothing is given until you confirm, by {decision['expires'][11:19]}:\n  {command}"
    show(args, decision, text)
