"""`bolusd train`: learn a model from a history, and say how far it can be trusted."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bolusd.daemon.cli.import_flags import add_import_arguments, load_history
from bolusd.daemon.cli.recommend import add_output_arguments
from bolusd.daemon.dosing.model import METHODS, Model, save_model
from bolusd.daemon.dosing.response import Response
from bolusd.daemon.dosing.response.trust import PERIODS, Trust
from bolusd.daemon.dosing.stepwise import PRESETS
from bolusd.daemon.dosing.validation import Validation
from bolusd.daemon.errors import BadInput
from bolusd.daemon.learning.cleaning import TrainingData, clean
from bolusd.daemon.learning.train import learn
from bolusd.daemon.units import glucose_text
from bolusd.daemon.values import moment

MOST_NOTES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_learning_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--until", type=moment, metavar="TIME", help="learn from nothing later than this")
    add_output_arguments(parser)


def add_learning_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("history", type=Path, nargs="+", metavar="HISTORY", help="a history file, or vendors' exports")
    add("--method", choices=METHODS, default=METHODS[0], help=f"the dosing method ({METHODS[0]})")
    add("--preset", choices=PRESETS, help="the penalty on insulin, for stepwise (published)")
    add("--no-carbs", action="store_true", help="for a steady diet: doses need no carbohydrate count")
    add_import_arguments(parser)


def method_options(args: argparse.Namespace) -> dict[str, str]:
    if args.preset and args.method != "stepwise":
        raise BadInput("--preset is for --method stepwise alone.")
    return {"preset": args.preset} if args.preset else {}


def refuse_overwriting(target: Path, sources: list[Path]) -> None:
    if target.exists() and any(source.exists() and source.samefile(target) for source in sources):
        raise BadInput(f"{target} is the history itself. Choose another name for the output.")


def run(args: argparse.Namespace) -> None:
    options = method_options(args)
    refuse_overwriting(args.out, args.history)
    until_s = args.until and args.until.timestamp()
    history, _ = load_history(args.history, args, until_s)
    data = clean(history, until_s, not args.no_carbs)
    model = learn(data, args.method, not args.no_carbs, **options)
    save_model(model, args.out)
    if args.json:
        print(json.dumps(model_json(model, data)))
    else:
        print(*model_lines(model, data, args.show_unit), f"Wrote {args.out}.", sep="\n")


def model_json(model: Model, data: TrainingData) -> dict[str, Any]:
    validation = model.validation
    return {
        "method": model.name,
        "checksum": model.checksum,
        "use_carbs": model.use_carbs,
        "meals": len(data.dosed_meals),
        "habit": asdict(data.habit),
        "validation": {**asdict(validation), "rmse_ratio": validation.skill, "passed": not validation.failed},
        "trust": model.method.model.trust.to_json() if isinstance(model.method, Response) else None,
        "left_out": data.left_out,
        "notes": data.notes,
    }


def model_lines(model: Model, data: TrainingData, unit: str) -> list[str]:
    first, last = (data.history.local_time(time_s).date() for time_s in data.time_s[[0, -1]].tolist())
    habit = data.habit
    usual = f"{habit.slot_u[0]:.1f} U at breakfast and {habit.slot_u[1]:.1f} U at other meals"
    if model.use_carbs:
        usual = f"1 U for {habit.g_per_u:.1f} g"
    more = len(data.left_out) - MOST_NOTES
    return [
        f"Learned a {model.name} model from {len(data.dosed_meals)} dosed meals, {first} to {last}.",
        *data.notes,
        *(f"Left out: {note[0].lower()}{note[1:]}" for note in data.left_out[:MOST_NOTES]),
        *([f"Left out: {more} more, which --json lists."] if more > 0 else []),
        f"The habitual dose is {usual}.",
        *_validation_lines(model.validation, unit),
        *(_trust_lines(model.method.model.trust) if isinstance(model.method, Response) else ()),
    ]


def _trust_lines(trust: Trust) -> Iterator[str]:
    def held(share: float) -> str:
        return "held nearer to the habitual dose" if share else "no larger than the habitual dose"

    if 0 < trust.curves < 1:
        yield "It passed narrowly, so its doses lie between its own choice and the habitual dose."
    if trust.in_diary < 1:
        yield (
            f"The diary seems to have gaps: for about {trust.unlogged:.0%} of meals, the readings show food or a "
            f"bolus that was not logged. Doses will be {held(trust.in_diary)}. "
            "Log every meal and dose, and train again."
        )
    for period, name in enumerate(PERIODS):
        if (share := trust.despite_lows(period)) < 1:
            yield f"Lows often followed {name} meals, so their doses will be {held(share)}."


def _validation_lines(validation: Validation, unit: str) -> list[str]:
    def moves(effect_mg_dl: float) -> str:
        way = "lower" if effect_mg_dl < 0 else "raise"
        return f"{way} glucose by up to {glucose_text(abs(effect_mg_dl), unit)}"

    lines = [
        f"On {validation.meals} held-out meals, the 2-hour forecast erred by "
        f"{glucose_text(validation.rmse_mg_dl, unit)} (RMSE), and repeating the last reading by "
        f"{glucose_text(validation.last_reading_rmse_mg_dl, unit)}: a ratio of {validation.skill:.2f}.",
        f"The 90% band held {validation.coverage:.0%} of their readings.",
        f"By this model, one unit of insulin would {moves(validation.unit_effect_mg_dl)}."
        + (" That is the wrong way." if validation.unit_effect_mg_dl > 0 else ""),
    ]
    if validation.ten_grams_effect_mg_dl is not None:
        lines.append(f"Ten grams of carbohydrate would {moves(validation.ten_grams_effect_mg_dl)}.")
    if not validation.failed:
        return [*lines, "The model passed validation."]
    return [
        *lines,
        "The model FAILED validation. It will give the habitual dose, less insulin on board and any negative "
        "correction, and say so each time. Train again on more days.",
    ]
