"""`bolusd advise`: set advice beside the doses that a history records."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bolusd.daemon.cli.import_flags import load_history
from bolusd.daemon.cli.recommend import add_decision_arguments
from bolusd.daemon.cli.train import (
    add_learning_arguments,
    method_options,
    model_json,
    model_lines,
    refuse_overwriting,
)
from bolusd.daemon.dosing.decide import decision_json
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import AdvisedMeal, Summary, advise_after_learning, summarise
from bolusd.daemon.learning.cleaning import local_time
from bolusd.daemon.reports import page
from bolusd.daemon.reports.advice import NO_OUTCOME, meal_table, write_report
from bolusd.daemon.units import glucose_text
from bolusd.daemon.values import number_from
from bolusd.safety.limits import Limits

MEALS_PRINTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_learning_arguments(parser)
    add = parser.add_argument
    add(
        "--train-days",
        type=number_from(1, 365),
        metavar="N",
        help="learn from the first N days with meals (7)",
    )
    add(
        "--report",
        type=Path,
        metavar="FILE.html",
        help="write a report with every meal; needs the extra `plot`",
    )
    add_decision_arguments(parser)


def run(args: argparse.Namespace) -> None:
    options = method_options(args)
    if args.report:
        refuse_overwriting(args.report, args.history)
        page.check_target(args.report)
        page.require_plots()
    history, limits = load_history(args.history, args), Limits(args.max_bolus, args.max_iob)
    advisory = advise_after_learning(
        history, args.method, not args.no_carbs, limits, args.train_days, **options
    )
    model, data, meals = advisory.model, advisory.data, advisory.meals

    summary = summarise(meals)
    findings, learning = _findings(summary, args.show_unit), model_lines(model, data, args.show_unit)
    if args.report:
        write_report(args.report, history, meals, findings, learning, args.show_unit)
    if args.json:
        start, end = (local_time(history, time_s).isoformat() for time_s in advisory.period_s)
        learned = {"from": start, "until": end, **model_json(model, data)}
        advice = [_meal_json(history, number, meal) for number, meal in enumerate(meals, 1)]
        print(json.dumps({"note": NO_OUTCOME, "model": learned, "summary": asdict(summary), "meals": advice}))
        return
    print(*learning, "", "The last meals:", sep="\n")
    print(page.text_table(*meal_table(history, meals[-MEALS_PRINTED:], args.show_unit)))
    print("", NO_OUTCOME, *findings, sep="\n")
    print(f"Wrote {args.report}." if args.report else "For every meal, add --report FILE.html or --json.")


def _findings(summary: Summary, unit: str) -> list[str]:
    lines = [f"Of {summary.meals} later meals with a bolus, {summary.refused} would have had no dose."]
    if summary.median_dose_ratio is not None:
        lines.append(f"The median advised dose was {summary.median_dose_ratio:.2f} × the dose given.")
    if summary.rmse_mg_dl is None or summary.last_reading_rmse_mg_dl is None:
        return [*lines, "No later meal has CGM readings to check a forecast against."]
    ratio = "" if summary.rmse_ratio is None else f": a ratio of {summary.rmse_ratio:.2f}"
    raises = summary.insulin_raises_forecast
    return [
        *lines,
        f"Over the 2 hours after {summary.scored} of them, the forecast at the dose given erred by "
        f"{glucose_text(summary.rmse_mg_dl, unit)} (RMSE), and repeating the last reading by "
        f"{glucose_text(summary.last_reading_rmse_mg_dl, unit)}{ratio}.",
        f"The 90% band held {summary.band_coverage:.0%} of the readings.",
        f"More insulin raised the forecast in {raises} meals."
        if raises
        else "More insulin never raised the forecast.",
    ]


def _meal_json(history: History, number: int, advised: AdvisedMeal) -> dict[str, Any]:
    """A decision as `recommend --dose GIVEN` prints it, with the meal."""
    return {
        "time": local_time(history, advised.meal.start_s).isoformat(),
        "carbs_g": advised.meal.carbs_g,
        "glucose_mg_dl": advised.glucose_mg_dl,
        "given_u": round(advised.meal.dose_u, 3),
        **decision_json(advised.decision, str(number), advised.decision.status),
    }
