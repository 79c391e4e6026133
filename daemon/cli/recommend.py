"""`bolusd recommend`: one meal's decision from a model and a history."""

import argparse
import hashlib
from pathlib import Path

from bolusd.daemon.cli.common import add_json, show
from bolusd.daemon.cli.show import decision_text
from bolusd.daemon.dosing.decide import decide, decision_json
from bolusd.daemon.dosing.model import load_model
from bolusd.daemon.dosing.situation import situation_at
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.units import UNITS
from bolusd.daemon.values import moment, number_from
from bolusd.safety.limits import BOUNDS, Limits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", type=Path, required=True, help="a file written by `bolusd train`")
    add("--history", type=Path, required=True, help="a history file, without the meal in question")
    add("--at", type=moment, required=True, metavar="TIME", help="the time of the dose, with its UTC offset")
    add("--carbs", type=number_from(0, BOUNDS["max_carbs_g"][1]), metavar="G", help="the meal's carbohydrate")
    add(
        "--ago",
        type=number_from(0, 240),
        default=0.0,
        metavar="MINUTES",
        help="how long before --at the meal began",
    )
    add("--dose", type=number_from(0, 100), metavar="U", help="forecast at this dose, not at the allowed one")
    add_decision_arguments(parser)


def add_decision_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for flag, key, default_u, meaning in (
        ("--max-bolus", "max_bolus_u", 15.0, "the largest dose"),
        ("--max-iob", "max_iob_u", 20.0, "the most insulin on board, with the dose"),
    ):
        add(
            flag,
            type=number_from(*BOUNDS[key]),
            default=default_u,
            metavar="U",
            help=f"{meaning} ({default_u:g})",
        )
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--show-unit", choices=UNITS, default=UNITS[0], help="for glucose; JSON is in mg/dL")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    model = load_model(args.model)
    now_s = args.at.timestamp()
    limits = Limits(args.max_bolus, args.max_iob)
    situation = situation_at(
        read_history(args.history, now_s), now_s, args.carbs, limits, now_s - 60 * args.ago
    )
    decision = decide(situation, model.method, limits, args.dose)
    # The same question gets the same ID.
    question = repr((model.checksum, now_s, args.carbs, args.ago, decision.verdict))
    name = hashlib.sha256(question.encode()).hexdigest()[:12]
    result = decision_json(decision, name, decision.status)
    show(args, result, decision_text(result, args.show_unit))
    if args.dose is not None and decision.forecast and not args.json:
        print(f"This forecast is for {args.dose:g} U, as asked. The gate has not reviewed that dose.")
