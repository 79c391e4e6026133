"""The short commands that hand the daemon one request."""

import argparse
import sys
from pathlib import Path
from typing import Any

from bolusd.daemon.cli.common import add_config, add_json, show
from bolusd.daemon.cli.show import decision_text
from bolusd.daemon.client import INTERRUPTING, ask
from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import load_settings, socket_of_broken_settings
from bolusd.daemon.values import amount

ARGUMENTS = ("id", "insulin_u", "carbs_g", "note")
DONE = {
    "pause": "Paused: no meal is dosed until `bolusd resume`. The pump's basal goes on.",
    "resume": "Resumed.",
    "log": "Logged. Nothing was sent to the pump.",
    "settle": "Settled: {counted_u:g} U counts as given.",
    "acknowledge": "Acknowledged. It is raised again if it clears and comes back.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    match parser.get_default("command"):
        case "confirm" | "cancel":
            parser.add_argument(
                "id", metavar="DECISION_ID", help="as `bolusd meal` or `bolusd status` printed it"
            )
        case "log":
            parser.add_argument(
                "--insulin", dest="insulin_u", type=amount, metavar="U", help="rapid insulin, just given"
            )
            parser.add_argument(
                "--carbs", dest="carbs_g", type=amount, metavar="G", help="carbohydrate, just eaten"
            )
            parser.add_argument("--note", default="", help="text to keep with the entry")
        case "settle":
            parser.add_argument(
                "--units",
                dest="insulin_u",
                type=amount,
                metavar="U",
                required=True,
                help="what the pump gave; 0 if nothing",
            )
        case "acknowledge":
            parser.add_argument("id", metavar="ALARM", help="the alarm's code, as `bolusd status` printed it")
    add_config(parser)
    add_json(parser)


def request(args: argparse.Namespace) -> dict[str, Any]:
    return {"command": args.command, **{key: getattr(args, key) for key in ARGUMENTS if key in args}}


def run(args: argparse.Namespace) -> None:
    socket, units = _socket_and_units(args)
    result = ask(socket, **request(args))
    done = DONE.get(args.command)
    show(args, result, done.format(**result) if done else decision_text({**result, "forecast": None}, units))


def _socket_and_units(args: argparse.Namespace) -> tuple[Path, str]:
    try:
        settings = load_settings(args.config)
    except BadInput as error:
        if args.command not in INTERRUPTING or not (socket := socket_of_broken_settings(args.config)):
            raise
        print(f"bolusd: mend the settings before the next start: {error}", file=sys.stderr)
        return socket, "mg/dL"
    return settings.socket, settings.units
