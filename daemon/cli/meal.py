"""`bolusd meal`."""

import argparse
import shlex
from typing import Any

from bolusd.daemon.cli.common import add_config, add_json, show
from bolusd.daemon.cli.show import decision_text
from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.daemon.values import amount


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "grams",
        nargs="?",
        type=amount,
        metavar="GRAMS",
        help="carbohydrate; leave out for a --no-carbs model",
    )
    parser.add_argument("--id", help="a name for this meal; once dosed, it never doses again")
    parser.add_argument("--note", default="", help="text to keep with the decision")
    add_config(parser)
    add_json(parser)


def request(args: argparse.Namespace) -> dict[str, Any]:
    return {"command": "meal", "carbs_g": args.grams, "id": args.id, "note": args.note}


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    decision = ask(settings.socket, **request(args))
    text = decision_text(decision, settings.units)
    if decision["status"] == "proposed":
        command = shlex.join(["bolusd", "confirm", decision["id"], "--config", str(args.config)])
        text += f"\nNothing is given until you confirm, by {decision['expires'][11:19]}:\n  {command}"
    show(args, decision, text)
