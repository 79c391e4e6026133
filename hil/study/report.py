"""The study's HTML report and its plots."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bolusd.daemon.reports import page
from bolusd.hil.patients.diets import START_HOUR
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.hil.study import tables
from bolusd.hil.study.arms import ARMS, CALCULATOR
from bolusd.hil.study.protocols import PROTOCOLS
from bolusd.hil.study.summary import Json, cohorts
from bolusd.hil.study.trials import Plan, Run, Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = dict(zip(ARMS, ("#D55E00", "#7A7A7A", "#AA4499", "#117733", "#0072B2"), strict=True))
PERCENTILES = (5, 25, 50, 75, 95)
GLUCOSE_AXIS_MG_DL = (30, 400)
PLOT_CAPTION = (
    "True glucose over all people and seeds: the median, with the 25–75% band shaded and the 5% and 95% curves "
    "thin. The dashes mark 70 and 180 mg/dL. Below, the boluses: median, quartiles and 5–95% where meals are set."
)


def write_report(path: Path, plan: Plan, runs: Runs, summary: Json) -> None:
    parts = [page.paragraph(tables.introduction(summary))]
    parts += _html([tables.of_arms(plan.arms), *tables.headlines(summary)])
    # The last arm is the one on trial. The others are folded away, to keep the page short.
    *others, last = [arm for arm in plan.arms if arm != CALCULATOR] or [CALCULATOR]
    for key, protocol in summary["protocols"].items():
        parts += [
            page.heading(PROTOCOLS[key].title),
            page.figure(percentile_plot(plan, runs, key, last), PLOT_CAPTION),
        ]
        parts += [
            page.folded(f"Plot of {arm}", [page.figure(percentile_plot(plan, runs, key, arm), PLOT_CAPTION)])
            for arm in others
        ]
        parts += _html(tables.of_cohorts(key, protocol))
        parts.append(page.folded("Each person", _html([tables.of_people(key, protocol)])))
    page.write(path, "bolusd: in-silico study", parts)


def write_relearning_report(path: Path, summary: Json) -> None:
    parts = [page.paragraph(tables.introduction(summary)), *_html([tables.of_relearning(summary)])]
    page.write(path, "bolusd: relearning", parts)


def _html(some: Iterable[tables.Table]) -> list[page.Html]:
    return [page.table(*table) for table in some]


def percentile_plot(plan: Plan, runs: Runs, key: str, arm: str) -> "Figure":
    """The paper's figure, for one arm beside the calculator: a column for each cohort."""
    groups = cohorts(plan)
    figure = page.new_figure(11, 4.2)
    axes = figure.subplots(2, len(groups), sharex=True, squeeze=False, height_ratios=(3, 1))
    shown = [one for one in plan.arms if one in (CALCULATOR, arm)]
    for (glucose, insulin), (cohort, names) in zip(axes.T, groups.items(), strict=True):
        for limit_mg_dl in (70, 180):
            glucose.axhline(limit_mg_dl, color="black", linewidth=0.6, linestyle="--")
        for place, one in enumerate(shown):
            pooled = [run for name in names for run in runs[key, one, name]]
            _draw_glucose(glucose, pooled, one)
            _draw_boluses(insulin, pooled, one, place if PROTOCOLS[key].trial else None)
        hours = range(
            6 - START_HOUR, 24 * PROTOCOLS[key].trial_days, 6 if PROTOCOLS[key].trial_days == 1 else 12
        )
        insulin.set_xticks(hours, [f"{(START_HOUR + hour) % 24:02}:00" for hour in hours])
        glucose.set(title=tables.COHORT_TITLES[cohort].capitalize(), ylim=GLUCOSE_AXIS_MG_DL)
        glucose.set_xlim(0, 24 * PROTOCOLS[key].trial_days)
        insulin.set_ylim(bottom=0)
    axes[0, 0].set_ylabel("Glucose (mg/dL)")
    axes[1, 0].set_ylabel("Bolus (U)")
    axes[0, 0].legend(loc="upper left", frameon=False)
    return figure


def _draw_glucose(axes: "Axes", runs: Sequence[Run], arm: str) -> None:
    lowest, lower, median, upper, highest = np.percentile(
        [run.glucose_mg_dl for run in runs], PERCENTILES, axis=0
    )
    hours = np.arange(len(median)) * PERIOD_MIN / 60
    axes.fill_between(hours, lower, upper, color=COLOURS[arm], alpha=0.22, linewidth=0)
    axes.plot(hours, lowest, hours, highest, color=COLOURS[arm], linewidth=0.6)
    axes.plot(hours, median, color=COLOURS[arm], linewidth=1.8, label=arm)


def _draw_boluses(axes: "Axes", runs: Sequence[Run], arm: str, place: int | None) -> None:
    """With a `place` beside each set meal, the spread of its doses. Without, every bolus."""
    if place is None:
        points = np.array([bolus for run in runs for bolus in run.boluses]).reshape(-1, 2)
        axes.scatter(points[:, 0], points[:, 1], s=2, color=COLOURS[arm], alpha=0.3, linewidths=0)
        return
    meals_h = runs[0].meals_h
    for meal_h, next_h in zip(meals_h, (*meals_h[1:], np.inf), strict=True):
        doses_u = [sum(units for hour, units in run.boluses if meal_h <= hour < next_h) for run in runs]
        lowest, lower, median, upper, highest = np.percentile(doses_u, PERCENTILES)
        hour = meal_h + (place - 0.5) * meals_h[-1] / 30
        axes.vlines([hour, hour], [lowest, lower], [highest, upper], COLOURS[arm], linewidth=[0.8, 3.5])
        axes.plot(hour, median, "_", color="black", markersize=4)
