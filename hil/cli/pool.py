"""`bolusd-hil pool`: the figures of `bolusd advise` for several people, and for all their meals together."""

import argparse
import json
from dataclasses import asdict
from functools import partial
from pathlib import Path

from bolusd.daemon.dosing.model import METHODS
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.learning.advisory import AdvisedMeal, Summary, advise_after_learning, summarise
from bolusd.daemon.learning.cleaning import TooLittleData
from bolusd.daemon.reports import page
from bolusd.daemon.reports.advice_findings import NO_OUTCOME
from bolusd.hil.study.workers import all_cores, each
from bolusd.safety.limits import Limits

LIMITS = Limits(max_bolus_u=15, max_iob_u=20)  # the defaults of `bolusd advise`
COLUMNS = {
    "meals": ("Meals", "d"),
    "refused": ("Refused", "d"),
    "scored": ("Scored", "d"),
    "rmse_mg_dl": ("RMSE", ".1f"),
    "last_reading_rmse_mg_dl": ("Last reading", ".1f"),
    "rmse_ratio": ("Ratio", ".2f"),
    "band_coverage": ("In 90% band", ".0%"),
    "insulin_raises_forecast": ("Insulin raises", "d"),
    "median_dose_ratio": ("Advised ÷ given", ".2f"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("histories", type=Path, nargs="+", metavar="HISTORY", help="a history file for each person")
    add("--method", choices=METHODS, default=METHODS[0], help=f"the dosing method ({METHODS[0]})")
    add("--no-carbs", action="store_true", help="learn and advise without carbohydrate counts")
    add("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> None:
    paths = list({path.resolve(): path for path in args.histories}.values())
    results = each(partial(_advise, args.method, not args.no_carbs), paths, all_cores(), "People")
    people = [(path, passed, summarise(meals)) for path, (passed, meals) in zip(paths, results, strict=True)]
    pooled = summarise([meal for _, meals in results for meal in meals])
    if args.json:
        each_one = [{"history": str(path), "passed": passed, **asdict(own)} for path, passed, own in people]
        print(json.dumps({"note": NO_OUTCOME, "people": each_one, "pooled": asdict(pooled)}))
        return
    rows = [[path.name, "passed" if passed else "failed", *_cells(own)] for path, passed, own in people]
    header = ["History", "Model", *(title for title, _ in COLUMNS.values())]
    print(page.text_table(header, [*rows, ["All together", "", *_cells(pooled)]]))
    print(f"\nErrors are in mg/dL, over the 2 hours after each meal, at the dose given.\n{NO_OUTCOME}")


def _advise(method: str, use_carbs: bool, path: Path) -> tuple[bool, list[AdvisedMeal]]:
    """Whether the model passed validation, and the advice."""
    try:
        advisory = advise_after_learning(read_history(path), method, use_carbs, LIMITS)
    except TooLittleData as error:
        raise BadInput(f"{path}: `bolusd advise` would say: {error}") from None
    return not advisory.model.validation.failed, advisory.meals


def _cells(summary: Summary) -> list[str]:
    figures = asdict(summary)
    return ["–" if figures[key] is None else format(figures[key], form) for key, (_, form) in COLUMNS.items()]
