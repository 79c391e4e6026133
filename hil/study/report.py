"""The study's HTML reports."""

from collections.abc import Iterable
from pathlib import Path

from bolusd.daemon.reports import page
from bolusd.hil.study import tables
from bolusd.hil.study.arms import CALCULATOR, RESPONSE
from bolusd.hil.study.plots import headline_plot, percentile_plot
from bolusd.hil.study.protocols import PROTOCOLS
from bolusd.hil.study.summary import Json, cohorts
from bolusd.hil.study.trials import Plan, Runs

PLOT_CAPTION = (
    "True glucose over all seeds: the median, with the 25–75% band shaded and the 5% and 95% curves thin. "
    "The dashes mark 70 and 180 mg/dL. Below, the boluses: median, quartiles and 5–95% where meals are set."
)


def write_report(path: Path, plan: Plan, runs: Runs, summary: Json) -> None:
    parts = [
        page.paragraph(tables.introduction(summary)),
        page.figure(headline_plot(summary), "Means over people and seeds."),
        *_html([tables.of_arms(plan.arms), *tables.headlines(summary)]),
    ]
    for key in plan.protocols:
        parts += _protocol(plan, runs, summary, key)
    page.write(path, "bolusd: in-silico study", parts)


def write_relearning_report(path: Path, summary: Json) -> None:
    parts = [page.paragraph(tables.introduction(summary)), *_html([tables.of_relearning(summary)])]
    page.write(path, "bolusd: relearning", parts)


def _protocol(plan: Plan, runs: Runs, summary: Json, key: str) -> list[page.Html]:
    by_cohort = {tables.COHORT_TITLES[cohort].capitalize(): names for cohort, names in cohorts(plan).items()}

    def plot(arm: str, groups: dict[str, list[str]] = by_cohort) -> page.Html:
        return page.figure(percentile_plot(plan, runs, key, arm, groups), PLOT_CAPTION)

    # The last arm is the one on trial. The others are folded away, to keep the page short.
    *others, last = [arm for arm in plan.arms if arm != CALCULATOR] or [CALCULATOR]
    parts = [page.heading(PROTOCOLS[key].title), page.paragraph(PROTOCOLS[key].description), plot(last)]
    parts += [page.folded(f"Plot of {arm}", [plot(arm)]) for arm in others]
    if worse := {row["name"]: [row["name"]] for row in summary["worse_off"] if row["protocol"] == key}:
        parts.append(page.folded("Plots of those worse off on response", [plot(RESPONSE, worse)]))
    figures = summary["protocols"][key]
    parts += _html(tables.of_cohorts(key, figures))
    return [*parts, page.folded("Each person", _html([tables.of_people(key, figures)]))]


def _html(some: Iterable[tables.Table]) -> list[page.Html]:
    return [page.table(*table) for table in some]
