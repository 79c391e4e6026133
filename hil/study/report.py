"""The study's HTML reports."""

from collections.abc import Iterable
from pathlib import Path

from bolusd.daemon.reports import page
from bolusd.hil.study import tables
from bolusd.hil.study.arms import PRESETS, RIVALS
from bolusd.hil.study.plan import Plan
from bolusd.hil.study.plots import grid_plot, headline_plot, percentile_plot, worse_off_plot
from bolusd.hil.study.summary import Json
from bolusd.hil.study.trials import Runs

TRACES_SHOWN = 4
GRID_CAPTION = (
    "The control-variability grid. Each point is one person's day, and a point beyond an edge is drawn on it. "
    "A is tight control, and B a harmless deviation. C and D have a low or a very high glucose, and E has both."
)
PLOT_CAPTION = (
    "True glucose over all seeds: the median, with the 25–75% band shaded and the 5% and 95% curves thin. "
    "The dashes mark 70 and 180 mg/dL. Below, the boluses: median, quartiles and 5–95% where meals are set."
)


def write_report(path: Path, plan: Plan, runs: Runs, summary: Json) -> None:
    parts = [
        page.paragraph(tables.introduction(summary)),
        page.figure(headline_plot(summary), "Means over people and seeds."),
        *_html([tables.of_arms(summary)]),
    ]
    for key in plan.protocols:
        parts += _protocol(plan, runs, summary, key)
    page.write(path, "bolusd: in-silico study", parts)


def write_relearning_report(path: Path, summary: Json) -> None:
    parts = [page.paragraph(tables.introduction(summary)), *_html([tables.of_relearning(summary)])]
    page.write(path, "bolusd: relearning", parts)


def _protocol(plan: Plan, runs: Runs, summary: Json, key: str) -> list[page.Html]:
    protocol, arms = plan.protocol(key), plan.arms_in(key)
    parts = [page.heading(protocol.title), page.paragraph(protocol.description)]
    parts += _html(tables.headlines(summary, key))
    for arm in arms:
        if rows := [row for row in summary["worse_off"] if (row["protocol"], row["arm"]) == (key, arm)]:
            # A point under 54 weighs as much as in the glycaemia risk index, beside a point just out of range.
            rows.sort(key=lambda row: min(row["in_range_points"], -4 * row["under_54_points"]))
            caption = f"Those who are worst off on {arm}, each in their worst seed."
            parts.append(page.figure(worse_off_plot(plan, runs, rows[:TRACES_SHOWN]), caption))
    parts.append(page.figure(grid_plot(plan, runs, key), GRID_CAPTION))
    by_cohort = {tables.cohort_title(cohort): names for cohort, names in plan.cohorts.items()}
    for arm in [arm for arm in arms if arm != plan.control_in(key)] or arms:
        plot = page.figure(percentile_plot(plan, runs, key, arm, by_cohort), PLOT_CAPTION)
        is_on_trial = protocol.trial and arm not in (*RIVALS, *PRESETS)
        parts.append(plot if is_on_trial else page.folded(f"Percentiles of {arm}", [plot]))
    return [
        *parts,
        page.folded("Each person, and more metrics", _html(tables.details(summary["protocols"][key]))),
    ]


def _html(some: Iterable[tables.Table]) -> list[page.Html]:
    return [page.table(*table) for table in some]
