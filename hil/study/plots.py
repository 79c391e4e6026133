"""The study's plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bolusd.daemon.reports import page
from bolusd.hil.patients.diets import START_HOUR
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.hil.study.arms import ARMS, CALCULATOR
from bolusd.hil.study.protocols import PROTOCOLS, Protocol
from bolusd.hil.study.summary import Json
from bolusd.hil.study.tables import COHORT_TITLES
from bolusd.hil.study.trials import Plan, Run, Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = dict(zip(ARMS, ("#D55E00", "#7A7A7A", "#AA4499", "#117733", "#0072B2"), strict=True))
PERCENTILES = (5, 25, 50, 75, 95)
LEAST_TOP_MG_DL = 300
COLUMNS = 3
BARS = {"in_range_pct": "Time in 70–180 mg/dL (%)", "under_70_pct": "Time under 70 mg/dL (%)"}


def headline_plot(summary: Json) -> "Figure":
    """Each arm's mean time in range and time low, by cohort, in the last protocol: free living, if it ran."""
    *_, key = summary["protocols"]
    cohorts = summary["protocols"][key]["cohorts"]
    arms = list(next(iter(cohorts.values())))
    figure = page.new_figure(8, 3.1)
    for axes, (metric, title) in zip(
        figure.subplots(1, len(BARS), gridspec_kw={"wspace": 0.08}), BARS.items(), strict=True
    ):
        for place, arm in enumerate(arms):
            heights = [cohort[arm]["mean"][metric] for cohort in cohorts.values()]
            centres = np.arange(len(cohorts)) * (len(arms) + 1) + place - (len(arms) - 1) / 2
            bars = axes.bar(centres, heights, 0.9, color=COLOURS[arm], label=arm)
            axes.bar_label(bars, fmt="%.0f" if metric == "in_range_pct" else "%.1f", fontsize=7, padding=1)
        axes.set_xticks(np.arange(len(cohorts)) * (len(arms) + 1), [COHORT_TITLES[name] for name in cohorts])
        axes.set_title(title, fontsize=10)
        axes.set(yticks=[], ymargin=0.1)
        axes.tick_params(length=0, labelsize=9)
        axes.spines[["left", "top", "right"]].set_visible(False)
    figure.legend(
        axes.containers, arms, loc="outside lower center", ncols=len(arms), frameon=False, fontsize=8
    )
    figure.suptitle(f"{PROTOCOLS[key].title}, virtual patients", fontsize=10, fontweight="bold")
    return figure


def percentile_plot(plan: Plan, runs: Runs, key: str, arm: str, groups: dict[str, list[str]]) -> "Figure":
    """The paper's figure, for one arm beside the calculator: a panel for each group of people, by its title."""
    rows, columns = -(-len(groups) // COLUMNS), min(len(groups), COLUMNS)
    width_in, height_in = 3.7 * columns, 3.7 * rows + 0.5
    figure = page.new_figure(width_in, height_in)
    figure.set_layout_engine("none")  # fixed margins draw several times faster
    margins = {"left": 0.7 / width_in, "right": 0.99, "bottom": 0.3 / height_in, "top": 1 - 0.7 / height_in}
    grid = figure.add_gridspec(rows, columns, wspace=0.17, hspace=0.25, **margins)
    shown = [one for one in plan.arms if one in (CALCULATOR, arm)]
    for index, (title, names) in enumerate(groups.items()):
        panel = grid[index].subgridspec(2, 1, height_ratios=(3, 1), hspace=0.08)
        glucose, insulin = panel.subplots(sharex=True, squeeze=False)[:, 0]
        pooled = {one: [run for name in names for run in runs[key, one, name]] for one in shown}
        _draw_panel(glucose, insulin, PROTOCOLS[key], pooled)
        glucose.set_title(title)
        if index % columns == 0:
            glucose.set_ylabel("Glucose (mg/dL)")
            insulin.set_ylabel("Bolus (U)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
    return figure


def _draw_panel(glucose: "Axes", insulin: "Axes", protocol: Protocol, pooled: dict[str, list[Run]]) -> None:
    for limit_mg_dl in (70, 180):
        glucose.axhline(limit_mg_dl, color="black", linewidth=0.6, linestyle="--")
    for place, (arm, runs) in enumerate(pooled.items()):
        _draw_glucose(glucose, runs, arm)
        _draw_boluses(insulin, runs, arm, place if protocol.trial else None)
    hours = range(6 - START_HOUR, 24 * protocol.trial_days, 6 if protocol.trial_days == 1 else 12)
    insulin.set_xticks(hours, [f"{(START_HOUR + hour) % 24:02}:00" for hour in hours], fontsize=8)
    glucose.set(xlim=(0, 24 * protocol.trial_days), ylim=(0, max(glucose.get_ylim()[1], LEAST_TOP_MG_DL)))
    insulin.set_ylim(bottom=0)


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
