"""The study's plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bolusd.daemon.reports import page
from bolusd.hil.patients.diets import START_HOUR
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.hil.study import grid
from bolusd.hil.study.arms import LABELS, RIVALS
from bolusd.hil.study.plan import Plan
from bolusd.hil.study.protocols import Protocol
from bolusd.hil.study.summary import Json
from bolusd.hil.study.trials import Run, Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RIVAL_COLOUR, PRODUCT_COLOUR, CONTROL_COLOUR = "#9AA3AD", "#0072B2", "#D55E00"
ZONE_COLOURS = {"A": "#bfe6c3", "B": "#e1f2dc", "C": "#fbf1c7", "D": "#fbd9b5", "E": "#f3b8b3"}
PERCENTILES = (5, 25, 50, 75, 95)
LEAST_TOP_MG_DL = 300
COLUMNS = 3
BARS = {
    "in_range_pct": "Time in 70–180 mg/dL (%)",
    "under_70_pct": "Time under 70 (%)",
    "under_54_pct": "Time under 54 (%)",
}


def headline_plot(summary: Json) -> "Figure":
    """Each arm's mean time in range and time low, in the first protocol: everyday life, if it ran."""
    protocol = next(iter(summary["protocols"].values()))
    arms = protocol["everybody"]
    figure = page.new_figure(9, 1.2 + 0.36 * len(arms))
    colours = [RIVAL_COLOUR if arm in RIVALS else PRODUCT_COLOUR for arm in arms]
    panels = figure.subplots(1, len(BARS), sharey=True, width_ratios=(2, 1, 1))
    for axes, (metric, title) in zip(panels, BARS.items(), strict=True):
        bars = axes.barh(
            range(len(arms)), [arm["mean"][metric] for arm in arms.values()], 0.72, color=colours
        )
        axes.bar_label(bars, fmt="%.1f", fontsize=9, padding=3)
        axes.set_title(title, fontsize=10, loc="left")
        axes.set(xticks=[], xlim=(0, 1.15 * axes.get_xlim()[1]))
        axes.tick_params(length=0, labelsize=9)
        axes.spines[["bottom", "top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(arms)), [_plain(LABELS.get(arm, arm)) for arm in arms])
    panels[0].invert_yaxis()
    people = f"{len(protocol['people'])} virtual patient{'s' * (len(protocol['people']) > 1)}"
    figure.suptitle(f"{protocol['title']}, simulated: the mean of {people}", fontsize=11, fontweight="bold")
    return figure


def grid_plot(plan: Plan, runs: Runs, key: str) -> "Figure":
    """The control-variability grid of each arm. Its axes are stretched so that the zones are squares."""
    arms = plan.arms_in(key)
    figure, panels = _panels(len(arms), 3.3, 3.3)
    for axes, arm in zip(panels, arms, strict=True):
        trials = [run for person in plan.people for run in runs[key, arm, person.name]]
        for row, zones in enumerate(grid.ZONES):
            for column, zone in enumerate(zones):
                axes.fill_between((column, column + 1), row, row + 1, color=ZONE_COLOURS[zone], linewidth=0)
                axes.text(column + 0.06, row + 0.8, zone, color="#525d6b")
        lowest, highest = grid.extremes_mg_dl(trials)
        across = np.interp(lowest, grid.LOWEST_EDGES_MG_DL[::-1], (3, 2, 1, 0))
        up = np.interp(highest, grid.HIGHEST_EDGES_MG_DL, (0, 1, 2, 3))
        axes.scatter(
            across, up, s=np.clip(4000 / len(up), 2, 14), color="#1c2430", linewidths=0, clip_on=False
        )
        shares = "  ".join(f"{zone} {pct:.0f}%" for zone, pct in grid.zone_shares_pct(trials).items())
        axes.set_title(f"{_plain(arm)}\n{shares}", fontsize=9)
        axes.set_xticks(range(4), map(str, grid.LOWEST_EDGES_MG_DL))
        axes.set_yticks(range(4), map(str, grid.HIGHEST_EDGES_MG_DL))
        axes.set(xlim=(0, 3), ylim=(0, 3), xlabel="The day's lowest (mg/dL)", ylabel="Its highest (mg/dL)")
    return figure


def worse_off_plot(plan: Plan, runs: Runs, rows: Sequence[Json]) -> "Figure":
    """For each row of the summary's `worse_off`, the seed in which that person fared worst against the control."""
    figure, panels = _panels(len(rows), 11, 2.1, columns=1)
    for axes, row in zip(panels, rows, strict=True):
        key, name = row["protocol"], row["name"]
        control = str(plan.control_in(key))
        metric, sign = ("in_range_pct", -1) if row["in_range_points"] < 0 else ("under_54_pct", 1)
        pairs = list(zip(runs[key, control, name], runs[key, row["arm"], name], strict=True))
        worst = int(np.argmax([sign * (own.metrics[metric] - other.metrics[metric]) for other, own in pairs]))
        axes.axhspan(70, 180, color=ZONE_COLOURS["B"], linewidth=0)
        for run, arm, colour in zip(
            pairs[worst], (control, row["arm"]), (CONTROL_COLOUR, PRODUCT_COLOUR), strict=True
        ):
            hours = np.arange(len(run.glucose_mg_dl)) * PERIOD_MIN / 60
            axes.plot(hours, run.glucose_mg_dl, color=colour, linewidth=1, label=_plain(arm))
        axes.plot(run.meals_h, np.full(len(run.meals_h), 20), "^", color="black", markersize=3, label="food")
        _mark_hours(axes, plan.protocol(key).trial_days)
        axes.set(ylim=(0, None), ylabel="Glucose (mg/dL)")
        axes.set_title(f"{name}, seed {plan.seeds[worst]}", fontsize=10, loc="left")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False, fontsize=8)
    return figure


def percentile_plot(plan: Plan, runs: Runs, key: str, arm: str, groups: dict[str, list[str]]) -> "Figure":
    """The paper's figure, for one arm beside the control: a panel for each group of people, by its title."""
    columns = 2 if len(groups) == 4 else min(len(groups), COLUMNS)
    rows = -(-len(groups) // columns)
    width_in, height_in = (11 if columns > 1 else 7), 3.7 * rows + 0.5
    figure = page.new_figure(width_in, height_in)
    figure.set_layout_engine("none")  # fixed margins draw several times faster
    margins = {"left": 0.7 / width_in, "right": 0.99, "bottom": 0.3 / height_in, "top": 1 - 0.7 / height_in}
    cells = figure.add_gridspec(rows, columns, wspace=0.17, hspace=0.25, **margins)
    shown = {
        one: colour for one, colour in ((plan.control_in(key), CONTROL_COLOUR), (arm, PRODUCT_COLOUR)) if one
    }
    for index, (title, names) in enumerate(groups.items()):
        panel = cells[index].subgridspec(2, 1, height_ratios=(3, 1), hspace=0.08)
        glucose, insulin = panel.subplots(sharex=True, squeeze=False)[:, 0]
        for place, (one, colour) in enumerate(shown.items()):
            pooled = [run for name in names for run in runs[key, one, name]]
            _draw_glucose(glucose, pooled, _plain(one), colour)
            _draw_boluses(insulin, pooled, colour, place if plan.protocol(key).trial else None)
        _finish_panel(glucose, insulin, plan.protocol(key))
        glucose.set_title(title)
        if index % columns == 0:
            glucose.set_ylabel("Glucose (mg/dL)")
            insulin.set_ylabel("Bolus (U)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
    return figure


def _panels(
    count: int, width_in: float, height_in: float, columns: int = COLUMNS
) -> tuple["Figure", list["Axes"]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = page.new_figure(width_in * columns, height_in * rows)
    return figure, [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]


def _plain(text: str) -> str:
    """Matplotlib reads mathematics between dollar signs, and hides a label that starts with an underscore."""
    return text.replace("$", r"\$").lstrip("_")


def _mark_hours(axes: "Axes", days: int) -> None:
    if days <= 3:
        hours = range(6 - START_HOUR, 24 * days, 6 if days == 1 else 12)
        axes.set_xticks(hours, [f"{(START_HOUR + hour) % 24:02}:00" for hour in hours], fontsize=8)
    else:
        marked = range(0, days, -(-days // 7))
        axes.set_xticks([24 * day for day in marked], [f"Day {day + 1}" for day in marked], fontsize=8)
    axes.set_xlim(0, 24 * days)


def _finish_panel(glucose: "Axes", insulin: "Axes", protocol: Protocol) -> None:
    for limit_mg_dl in (70, 180):
        glucose.axhline(limit_mg_dl, color="black", linewidth=0.6, linestyle="--")
    _mark_hours(insulin, protocol.trial_days)
    glucose.set_ylim(0, max(glucose.get_ylim()[1], LEAST_TOP_MG_DL))
    insulin.set_ylim(bottom=0)


def _draw_glucose(axes: "Axes", runs: Sequence[Run], label: str, colour: str) -> None:
    lowest, lower, median, upper, highest = np.percentile(
        [run.glucose_mg_dl for run in runs], PERCENTILES, axis=0
    )
    hours = np.arange(len(median)) * PERIOD_MIN / 60
    axes.fill_between(hours, lower, upper, color=colour, alpha=0.22, linewidth=0)
    axes.plot(hours, lowest, hours, highest, color=colour, linewidth=0.6)
    axes.plot(hours, median, color=colour, linewidth=1.5, label=label)


def _draw_boluses(axes: "Axes", runs: Sequence[Run], colour: str, place: int | None) -> None:
    """With a `place` beside each set meal, the spread of its doses. Without, every bolus."""
    if place is None:
        points = np.array([bolus for run in runs for bolus in run.boluses]).reshape(-1, 2)
        axes.scatter(points[:, 0], points[:, 1], s=2, color=colour, alpha=0.3, linewidths=0)
        return
    meals_h = runs[0].meals_h
    for meal_h, next_h in zip(meals_h, (*meals_h[1:], np.inf), strict=True):
        doses_u = [sum(units for hour, units in run.boluses if meal_h <= hour < next_h) for run in runs]
        lowest, lower, median, upper, highest = np.percentile(doses_u, PERCENTILES)
        hour = meal_h + (place - 0.5) * meals_h[-1] / 30
        axes.vlines([hour, hour], [lowest, lower], [highest, upper], colour, linewidth=[0.8, 3.5])
        axes.plot(hour, median, "_", color="black", markersize=4)
