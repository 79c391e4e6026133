"""The short commands that hand the daemon one request."""

import argparse
import sys
from pathlib import Path
from typing import Any

from bolusd.daemon.cli.common import add_config, add_json, show
from bolusd.daemon.cli.show import decision_text, entry_text
from bolusd.daemon.client import INTERRUPTING, ask
from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import load_settings, socket_of_broken_settings
from bolusd.daemon.values import amount

ARGUMENTS = ("id", "insulin_u", "carbs_g", "note", "ago_min", "dose_u", "meter")
DONE = {
    "pause": "Paused: bolusd sends the pump nothing until `bolusd resume`. The pump's own basal goes on.",
    "resume": "Resumed.",
    "log": "Logged {entry} as {id}. Nothing was sent to the pump. `bolusd retract {id}` undoes it.",
    "retract": "Retracted {entry}, which no longer counts. If a meal now needs insulin, use `bolusd revise`.",
    "settle": "Settled: {counted_u:g} U counts as given.",
    "acknowledge": "Acknowledged. If its cause still stands it returns: within 30 min for a low, and 2 h otherwise.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    match parser.get_default("command"):
        case "confirm" | "cancel":
            parser.add_argument(
                "id", metavar="DECISION_ID", help="as `bolusd meal` or `bolusd status` printed it"
            )
            if parser.get_default("command") == "confirm":
                parser.add_argument(
                    "--dose", dest="dose_u", type=amount, metavar="U", help="a lower dose to give"
                )
        case "retract":
            parser.add_argument("id", metavar="ID", help="as `bolusd log` or `bolusd status` printed it")
        case "log":
            parser.add_argument(
                "--insulin", dest="insulin_u", type=amount, metavar="U", help="rapid insulin, given by pen"
            )
            parser.add_argument(
                "--carbs", dest="carbs_g", type=amount, metavar="G", help="carbohydrate eaten"
            )
            parser.add_argument(
                "--meter", type=amount, metavar="VALUE", help="a finger-stick value, in the settings' unit"
            )
            parser.add_argument(
                "--ago", dest="ago_min", type=amount, metavar="MINUTES", help="how long ago, up to 360"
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
    if done and result.get("participant"):
        done = "{participant}: " + done
    show(
        args,
        result,
        done.format(**result, entry=entry_text(result, units))
        if done
        else decision_text({**result, "forecast": None}, units),
    )


def _socket_and_units(args: argparse.Namespace) -> tuple[Path, str]:
    try:
        settings = load_settings(args.config)
    except BadInput as error:
        if args.command not in INTERRUPTING or not (socket := socket_of_broken_settings(args.config)):
            raise
        print(f"bolusd: mend the settings before the next start: {error}", file=sys.stderr)
        return socket, "mg/dL"
    return settings.socket, settings.units
