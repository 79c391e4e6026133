"""The report of a whole trial: the consensus metrics of each arm, in which every participant weighs the same."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bolusd.daemon.history.records import History
from bolusd.daemon.reports import glucose, page
from bolusd.daemon.reports.metrics import LABELS

ENOUGH_DAYS, ENOUGH_PRESENT_PCT = 14, 70  # Battelino et al., 2019
HEADLINE = (
    "under_54_pct",
    "under_70_pct",
    "in_range_pct",
    "over_180_pct",
    "mean_mg_dl",
    "cv_pct",
    "present_pct",
)
NO_TEST = "These figures describe the arms. No test of a difference between them is made."

TextTable = tuple[list[str], list[list[str]]]


class Participant(NamedTuple):
    code: str
    days: float
    metrics: dict[str, float]
    histories: Sequence[History]


class Arm(NamedTuple):
    name: str
    participants: Sequence[Participant]

    def spread(self, key: str) -> dict[str, float | None]:
        values = [participant.metrics[key] for participant in self.participants]
        lower, median, upper = np.percentile(values, (25, 50, 75)).tolist()
        sd = float(np.std(values, ddof=1)) if len(values) > 1 else None
        return {"mean": float(np.mean(values)), "sd": sd, "median": median, "q1": lower, "q3": upper}


def thin_data(arms: Sequence[Arm]) -> list[str]:
    thin = dict.fromkeys(
        person.code
        for arm in arms
        for person in arm.participants
        if round(person.days, 1) < ENOUGH_DAYS or person.metrics["present_pct"] < ENOUGH_PRESENT_PCT
    )
    rule = f"The consensus asks for {ENOUGH_DAYS} days with {ENOUGH_PRESENT_PCT}% of readings."
    return [f"{rule} These have less, and are still counted: {', '.join(thin)}."] if thin else []


def arms_table(arms: Sequence[Arm], unit: str, by_median: bool = False) -> TextTable:
    def cell(arm: Arm, key: str) -> str:
        shown = {
            name: "–" if value is None else f"{glucose.metric_value(key, value, unit):.1f}"
            for name, value in arm.spread(key).items()
        }
        return (
            ("{median} ({q1} to {q3})" if by_median else "{mean} ± {sd}").format(**shown).removesuffix(" ± –")
        )

    header = ["Metric", *(f"{arm.name} (n = {len(arm.participants)})" for arm in arms)]
    return header, [[glucose.metric_label(key, unit), *(cell(arm, key) for arm in arms)] for key in LABELS]


def write_pooled_report(path: Path, arms: Sequence[Arm], notes: Sequence[str], unit: str) -> None:
    parts = [*map(page.warning, notes), page.heading("Time in range")]
    for arm in arms:
        means = {key: float(np.mean([person.metrics[key] for person in arm.participants])) for key in LABELS}
        parts += [
            page.heading(f"{arm.name} (n = {len(arm.participants)})", 3),
            *glucose.time_in_range(means, unit),
        ]
    people = [
        [
            person.code,
            arm.name,
            f"{person.days:.1f}",
            *(f"{glucose.metric_value(key, person.metrics[key], unit):.1f}" for key in HEADLINE),
        ]
        for arm in arms
        for person in arm.participants
    ]
    header = ["Participant", "Arm", "Days", *(glucose.metric_label(key, unit) for key in HEADLINE)]
    parts += [
        page.heading("The consensus metrics"),
        page.paragraph(f"Each participant counts once, however long they took part. {NO_TEST}"),
        page.table(*arms_table(arms, unit), "Mean ± standard deviation.", stacked=True),
        page.table(*arms_table(arms, unit, by_median=True), "Median (quartiles).", stacked=True),
        page.heading("The day's profile"),
        page.panels(
            glucose.daily_profile(
                [h for person in arm.participants for h in person.histories], unit, arm.name
            )
            for arm in arms
        ),
        page.heading("Participants"),
        page.table(header, people, stacked=True),
    ]
    page.write(path, "bolusd trial report, by arm", parts)
