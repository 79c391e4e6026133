"""`bolusd-hil hindsight`: set the warnings of lows, and the advice for meals, beside what really followed."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from bolusd.daemon.dosing.model import METHODS
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import advise_after_learning
from bolusd.daemon.learning.cleaning import TooLittleData
from bolusd.daemon.reports.page import text_table
from bolusd.hil.hindsight.outcomes import Outcome, by_advice, outcomes
from bolusd.hil.hindsight.warnings import Score, score_warnings
from bolusd.hil.study.life import Life
from bolusd.hil.study.plan import BOTH, Plan
from bolusd.hil.study.protocols import EVERYDAY
from bolusd.hil.study.workers import all_cores, each
from bolusd.safety.limits import Limits

LIMITS = Limits(max_bolus_u=15, max_iob_u=20)  # the defaults of `bolusd advise`
WARNINGS = {"low_ahead": "low_ahead", "trend": "Trend line"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("histories", type=Path, nargs="*", metavar="HISTORY", help="a history file for each person")
    add(
        "--virtual",
        type=int,
        nargs="+",
        default=(),
        metavar="SEED",
        help="instead, two weeks of the study's everyday life on a pump calculator, in its 40 patients",
    )
    add("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> None:
    paths = list({path.resolve(): path for path in args.histories}.values())
    if bool(paths) == bool(args.virtual) or min(args.virtual, default=0) < 0:
        raise BadInput("give either history files, or --virtual with seeds of 0 or more.")
    if paths:
        people = each(_look_back, paths, all_cores(), "People")
    else:
        groups = each(_live_and_look_back, Plan(args.virtual, physiology=BOTH).split(), all_cores(), "Groups")
        people = [one for group in groups for one in group]
    scores = {name: sum((own[name] for own, _ in people), Score()) for name in WARNINGS}
    advice = by_advice([outcome for _, own in people for outcome in own])
    if args.json:
        print(json.dumps({"warnings": {name: asdict(one) for name, one in scores.items()}, "advice": advice}))
        return
    header = ["Warning", "Lows", "Foretold by 15 min", "False alarms a day", "Time warned while not low"]
    print(text_table(header, [[WARNINGS[name], *_cells(one)] for name, one in scores.items()]), end="\n\n")
    rows = [
        [name, f"{row['meals']}", f"{row['low_share']:.0%}", f"{row['high_share']:.0%}"]
        for name, row in advice.items()
    ]
    print(text_table(["Advised, against the dose taken", "Meals", "A low followed", "A high followed"], rows))
    print(
        "\nThe lows and highs followed the dose that was taken. They do not show what the advice would have done."
    )


def _look_back(path: Path) -> tuple[dict[str, Score], list[Outcome]]:
    return _score(read_history(path), str(path))


def _live_and_look_back(plan: Plan) -> list[tuple[dict[str, Score], list[Outcome]]]:
    life = Life([EVERYDAY.subject(person, plan.seeds[0]) for person in plan.people])
    life.live(EVERYDAY.days)
    return [_score(subject.chart.history(), subject.person.name) for subject in life.subjects]


def _score(history: History, name: str) -> tuple[dict[str, Score], list[Outcome]]:
    try:
        advisory = advise_after_learning(history, METHODS[0], True, LIMITS)
    except TooLittleData as error:
        raise BadInput(f"{name}: `bolusd advise` would say: {error}") from None
    return score_warnings(history, advisory.model, advisory.period_s[1], LIMITS), outcomes(
        history, advisory.meals
    )


def _cells(score: Score) -> list[str]:
    days = score.days or 1.0
    foretold = f"{score.foretold / score.lows:.0%}" if score.lows else "–"
    return [f"{score.lows}", foretold, f"{score.false_alarms / days:.2f}", f"{score.warned_days / days:.1%}"]
