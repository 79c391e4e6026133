"""`bolusd advise`: set advice beside the doses that a history records."""

import argparse
import json
from dataclasses import asdict, replace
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
from bolusd.daemon.learning.advisory import (
    AdvisedMeal,
    advise_after_learning,
    learned_curves,
    summarise,
)
from bolusd.daemon.reports import page
from bolusd.daemon.reports.advice import write_report
from bolusd.daemon.reports.advice_findings import (
    NO_OUTCOME,
    dose_findings,
    doubts,
    forecast_findings,
    meal_table,
    warnings,
)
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
    history, import_notes = load_history(args.history, args)
    limits = Limits(args.max_bolus, args.max_iob)
    advisory = advise_after_learning(
        history, args.method, not args.no_carbs, limits, args.train_days, **options
    )
    model, data, meals, unit = advisory.model, advisory.data, advisory.meals, args.show_unit
    summary, failed = summarise(meals), model.validation.failed
    learning = model_lines(model, replace(data, notes=()), unit)  # the warnings cover the whole history
    if args.report:
        write_report(args.report, advisory, learned_curves(advisory, limits), learning, import_notes, unit)
    if args.json:
        start, end = (history.local_time(time_s).isoformat() for time_s in advisory.period_s)
        answer = {
            "note": NO_OUTCOME,
            "warnings": warnings(advisory),
            "model": {"from": start, "until": end, **model_json(model, data)},
            "summary": asdict(summary),
            "meals": [_meal_json(history, number, meal) for number, meal in enumerate(meals, 1)],
        }
        print(json.dumps(answer))
        return
    print(*(f"{warning}\n" for warning in warnings(advisory)), *learning, "", "The last meals:", sep="\n")
    print(page.text_table(*meal_table(history, meals[-MEALS_PRINTED:], unit)))
    findings = (*dose_findings(advisory, summary), *forecast_findings(summary, failed, unit))
    print("", NO_OUTCOME, *findings, *doubts(summary), sep="\n")
    print(f"Wrote {args.report}." if args.report else "For every meal, add --report FILE.html or --json.")


def _meal_json(history: History, number: int, advised: AdvisedMeal) -> dict[str, Any]:
    """A decision as `recommend --dose GIVEN` prints it, with the meal."""
    return {
        "time": history.local_time(advised.meal.start_s).isoformat(),
        "worked_out_at": history.local_time(advised.worked_out_s).isoformat(),
        "carbs_g": advised.meal.carbs_g,
        "glucose_mg_dl": advised.glucose_mg_dl,
        "given_u": round(advised.meal.dose_u, 3),
        **decision_json(advised.decision, str(number), advised.decision.status),
    }
