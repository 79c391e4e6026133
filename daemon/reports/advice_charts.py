"""The pictures in the report of `bolusd advise`. Each is narrow enough for a phone."""

from collections.abc import Iterator, Sequence
from datetime import datetime, time
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from bolusd.daemon.dosing.situation import between
from bolusd.daemon.dosing.trace import interpolate
from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import SCORED_MIN, AdvisedMeal, Curves
from bolusd.daemon.learning.cleaning import DosedMeal
from bolusd.daemon.learning.scoring import rms
from bolusd.daemon.reports import page
from bolusd.daemon.reports.glucose import BLUE, GREEN, GREY, RANGE_MG_DL, RED, draw_spread, per_mg_dl
from bolusd.daemon.units import glucose_number, glucose_text
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATTERN_H = np.arange(17) / 4
DAY_H = 26  # with room for a late meal's forecast
MARKED_HOURS = range(0, DAY_H, 6)


def patterns(history: History, meals: dict[str, list[DosedMeal]], unit: str) -> Iterator[page.Html]:
    """Glucose in the four hours after each kind of meal. LOW and HIGH stand at their bounds."""
    times_s, mg_dl = np.array(
        [(r.time_s, r.mg_dl) for r in history.readings if r.mg_dl >= LOW_MARKER_MG_DL]
    ).T
    for name, own in meals.items():
        traces = interpolate(times_s, mg_dl, np.array([[meal.start_s] for meal in own]) + PATTERN_H * HOUR_S)
        is_read = ~np.isnan(traces)
        hours = PATTERN_H[is_read.any(axis=0)]
        if not len(hours):
            continue
        samples = [column[read] for column, read in zip(traces.T, is_read.T, strict=True) if read.any()]
        medians = [float(np.median(sample)) for sample in samples]
        figure = page.new_panel()
        axes = figure.subplots()
        draw_spread(axes, hours, samples, unit)
        axes.set(title=name, xlabel="Hours after the meal", xlim=(0, 4), xticks=range(5))
        counts = [meal.carbs_g for meal in own if meal.carbs_g]
        usual = f"{np.median([meal.dose_u for meal in own]):.1f} U"
        usual += f" for {np.median(counts):.0f} g" if counts else ""
        yield page.figure(
            figure,
            f"{name}, {len(own)} in all, typically with {usual}. The median starts at "
            f"{glucose_text(medians[0], unit)}, is {glucose_number(max(medians), unit)} at its highest "
            f"and ends at {glucose_number(medians[-1], unit)}.",
        )


def curves(learned: Curves, unit: str) -> Iterator[page.Html]:
    named = (("One unit of insulin", learned.by_unit), ("Ten grams of carbohydrate", learned.by_ten_grams))
    for name, mg_dl in named:
        if mg_dl is None:
            continue
        figure = page.new_panel()
        axes = figure.subplots()
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot([0, *learned.minutes / 60], [0, *mg_dl * per_mg_dl(unit)], color=BLUE)
        axes.set(title=name, xlabel="Hours later", ylabel=f"Change, {unit}", xlim=(0, None))
        peak = np.argmax(np.abs(mg_dl))
        yield page.figure(
            figure,
            f"{name} {'lowers' if mg_dl[peak] < 0 else 'raises'} the forecast by up to "
            f"{glucose_text(abs(mg_dl[peak]), unit)}, after {learned.minutes[peak]:.0f} minutes.",
        )


def doses(meals: Sequence[AdvisedMeal]) -> page.Html:
    figure = page.new_panel(3.4)
    axes = figure.subplots()
    given_u, advised_u = np.array([(advised.meal.dose_u, advised.decision.dose_u) for advised in meals]).T
    for chosen, colour in ((advised_u > 0, BLUE), (advised_u == 0, RED)):
        axes.scatter(given_u[chosen], advised_u[chosen], s=14, color=colour, alpha=0.5)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    span_u = np.array([-0.03, 1.05]) * max(given_u.max(), advised_u.max())
    axes.set(xlabel="Given, U", ylabel="Advised, U", xlim=span_u, ylim=span_u)
    return page.figure(figure, "Each dot is a meal. Above the line, the advice is larger. Red is no dose.")


def errors(meals: Sequence[AdvisedMeal], unit: str) -> page.Html:
    figure = page.new_panel()
    axes = figure.subplots()
    checks = np.vstack([advised.checks for advised in meals])
    minutes = np.unique(checks[:, 0])
    for label, column, colour in (("forecast", 1, BLUE), ("repeating the last reading", 3, GREY)):
        rmse = [rms(checks[checks[:, 0] == minute, column]) * per_mg_dl(unit) for minute in minutes]
        axes.plot(minutes, rmse, "o-", color=colour, label=label, markersize=4)
    axes.set(xlabel="Minutes after the meal", ylabel=f"Error, {unit}", ylim=(0, None), xticks=minutes[1::2])
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)  # above, as the lines can be anywhere
    return page.figure(figure, "The root-mean-square error of the forecast at the dose given.")


def week(history: History, meals: Sequence[AdvisedMeal], unit: str) -> page.Html:
    days = [list(day) for _, day in groupby(meals, lambda a: history.local_time(a.meal.start_s).date())]
    height_in = 1.25 * len(days) + 0.5
    figure = page.new_panel(height_in)
    figure.set_dpi(page.DOTS_PER_INCH)
    figure.set_layout_engine("none")  # fixed margins draw several times faster
    margins = {"left": 0.15, "right": 0.99, "bottom": 0.25 / height_in, "top": 1 - 0.25 / height_in}
    rows = figure.subplots(len(days), squeeze=False, gridspec_kw={**margins, "hspace": 0.08})[:, 0]
    for axes, day in zip(rows, days, strict=True):
        _day(axes, history, day, unit)
    for axes in {rows[0], rows[-1]}:
        axes.set_xticks(MARKED_HOURS, [f"{hour % 24:02}:00" for hour in MARKED_HOURS])
        axes.tick_params("x", labelsize=8, length=0, labeltop=axes is rows[0], labelbottom=axes is rows[-1])
    return page.figure(
        figure,
        f"Readings in {unit} (dark), and each meal's forecast at the dose given, with its 90% band (blue). "
        "Each label is the units given → advised.",
    )


def _day(axes: "Axes", history: History, meals: Sequence[AdvisedMeal], unit: str) -> None:
    first = history.local_time(meals[0].meal.start_s)
    midnight_s = datetime.combine(first, time(), first.tzinfo).timestamp()
    scale = per_mg_dl(unit)
    readings = between(history.readings, midnight_s, midnight_s + DAY_H * HOUR_S)
    hours = [(reading.time_s - midnight_s) / HOUR_S for reading in readings]
    axes.axhspan(RANGE_MG_DL[0] * scale, RANGE_MG_DL[1] * scale, color=GREEN)
    axes.vlines(MARKED_HOURS, 0, 520 * scale, color="#dde2e8", linewidth=0.6)
    axes.plot(hours, [reading.mg_dl * scale for reading in readings], ".", color=GREY, markersize=1.2)
    for index, advised in enumerate(meals):
        _meal(axes, advised, (advised.meal.start_s - midnight_s) / HOUR_S, scale, line=index % 3)
    ticks = (*RANGE_MG_DL, 300)
    axes.set(xlim=(0, DAY_H), ylim=(20 * scale, 520 * scale), xticks=[])
    axes.set_yticks([tick * scale for tick in ticks], [glucose_number(t, unit) for t in ticks], fontsize=8)
    axes.set_ylabel(f"{first:%a %d %b}", fontsize=9, labelpad=1)


def _meal(axes: "Axes", advised: AdvisedMeal, hour: float, scale: float, line: int) -> None:
    decision = advised.decision
    colour = BLUE if decision.dose_u else RED
    axes.axvline(hour, color=colour, linewidth=0.6)
    label = f" {advised.meal.dose_u:.1f}→{decision.dose_u:.1f} "
    side = "left" if hour < 20.5 else "right"
    backing = {"color": "white", "alpha": 0.8, "pad": 0, "linewidth": 0}
    axes.text(hour, (465 - 54 * line) * scale, label, color=colour, fontsize=8, ha=side, bbox=backing)
    if forecast := decision.forecast:
        points = np.array([forecast.minutes, forecast.mean_mg_dl, forecast.sd_mg_dl])
        minutes, mean, sd = points[:, points[0] <= SCORED_MIN]
        low, high = (mean - BAND_SD * sd) * scale, (mean + BAND_SD * sd) * scale
        axes.fill_between(hour + minutes / 60, low, high, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(hour + minutes / 60, mean * scale, color=BLUE, linewidth=1.2)
