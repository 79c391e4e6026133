"""The report of `bolusd advise`: advice beside the doses given, and forecasts over what happened."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bolusd.daemon.dosing.situation import between
from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import SCORED_MIN, AdvisedMeal
from bolusd.daemon.learning.cleaning import local_time
from bolusd.daemon.learning.scoring import rms
from bolusd.daemon.reports import page
from bolusd.daemon.units import MG_DL_PER_MMOL_L, glucose_number
from bolusd.safety.records import HOUR_S

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_OUTCOME = (
    "Advice on past data shows no outcome: nobody took the advised doses, so nothing here says that they "
    "would have been better or safe."
)
BLUE, GREY, RED, GREEN = "#1f66b3", "#3c4450", "#c2372b", "#e7f3e7"
WEEKS_OPEN = 2
MOST_WEEKS_DRAWN = 26
DAY_H = 26  # with room for a late meal's forecast
MARKED_HOURS = range(0, DAY_H, 3)


def write_report(
    path: Path,
    history: History,
    meals: Sequence[AdvisedMeal],
    findings: Sequence[str],
    learning: Sequence[str],
    unit: str,
) -> None:
    def monday(advised: AdvisedMeal) -> date:
        day = local_time(history, advised.meal.start_s).date()
        return day - timedelta(day.weekday())

    parts = [page.paragraph(NO_OUTCOME), page.bullets(findings), _overview(meals, unit)]
    parts += [page.heading("The model"), page.bullets(learning)]
    parts += [
        page.heading("Refusals, reductions and warnings"),
        _reasons(meals),
        page.heading("Meal by meal"),
    ]
    for index, (start, group) in enumerate(groupby(meals, monday)):
        week = list(group)
        drawn = [_week(history, week, unit)] if index < MOST_WEEKS_DRAWN else []
        section = [*drawn, page.table(*meal_table(history, week, unit))]
        title = f"Week of {start} (meals: {len(week)})"
        parts += [page.folded(title, section)] if index >= WEEKS_OPEN else [page.heading(title, 3), *section]
    page.write(path, "Advice beside the doses given", parts)


def meal_table(
    history: History, meals: Sequence[AdvisedMeal], unit: str
) -> tuple[list[str], list[list[str]]]:
    header = ["Meal", f"Glucose, {unit}", "Carbs, g", "On board, U", "Given, U", "Advised, U", "Reasons"]
    return header, [
        [
            f"{local_time(history, advised.meal.start_s):%a %Y-%m-%d %H:%M}",
            "–" if advised.glucose_mg_dl is None else glucose_number(advised.glucose_mg_dl, unit),
            "–" if advised.meal.carbs_g is None else f"{advised.meal.carbs_g:.0f}",
            f"{advised.decision.verdict.iob_u:.1f}",
            f"{advised.meal.dose_u:.1f}",
            f"{advised.decision.dose_u:.1f}",
            ", ".join(reason.code for reason in advised.decision.reasons),
        ]
        for advised in meals
    ]


def _scale(unit: str) -> float:
    return 1 / MG_DL_PER_MMOL_L if unit == "mmol/L" else 1.0


def _reasons(meals: Sequence[AdvisedMeal]) -> page.Html:
    reasons = [reason for advised in meals for reason in advised.decision.reasons]
    if not reasons:
        return page.paragraph("There were none.")
    example = {reason.code: reason.message for reason in reasons}
    counts = Counter(reason.code for reason in reasons).most_common()
    return page.table(["Code", "Meals", "For example"], [(code, n, example[code]) for code, n in counts])


def _overview(meals: Sequence[AdvisedMeal], unit: str) -> page.Html:
    figure = page.new_figure(9, 3.8)
    doses, errors = figure.subplots(1, 2)
    given_u, advised_u = np.array([(advised.meal.dose_u, advised.decision.dose_u) for advised in meals]).T
    for label, chosen, colour in (("advised", advised_u > 0, BLUE), ("refused", advised_u == 0, RED)):
        doses.scatter(given_u[chosen], advised_u[chosen], s=14, color=colour, alpha=0.5, label=label)
    doses.axline((0, 0), slope=1, color=GREY, linewidth=0.8, label="the same dose")
    span_u = np.array([-0.03, 1.05]) * max(given_u.max(), advised_u.max())
    doses.set(xlabel="Given, U", ylabel="Advised, U", xlim=span_u, ylim=span_u)
    doses.legend(loc="upper left", frameon=False)

    checks = np.vstack([advised.checks for advised in meals])
    minutes = np.unique(checks[:, 0])
    for label, column, colour in (("forecast", 1, BLUE), ("repeating the last reading", 3, GREY)):
        rmse = [rms(checks[checks[:, 0] == minute, column]) * _scale(unit) for minute in minutes]
        errors.plot(minutes, rmse, "o-", color=colour, label=label)
    errors.set(xlabel="Minutes after the meal", ylabel=f"RMSE, {unit}", ylim=(0, None), xticks=minutes)
    errors.legend(loc="lower right", frameon=False)
    return page.figure(figure, "Each meal's two doses, and the error of the forecast at the dose given.")


def _week(history: History, meals: Sequence[AdvisedMeal], unit: str) -> page.Html:
    days = [list(day) for _, day in groupby(meals, lambda a: local_time(history, a.meal.start_s).date())]
    height_in = 1.6 * len(days) + 0.6
    figure = page.new_figure(9, height_in)
    figure.set_layout_engine("none")  # fixed margins draw several times faster
    margins = {
        "left": 0.08,
        "right": 0.99,
        "bottom": 0.3 / height_in,
        "top": 1 - 0.3 / height_in,
        "hspace": 0.1,
    }
    rows = figure.subplots(len(days), squeeze=False, gridspec_kw=margins)[:, 0]
    for axes, day in zip(rows, days, strict=True):
        _day(axes, history, day, unit)
    for axes in {rows[0], rows[-1]}:
        axes.set_xticks(MARKED_HOURS, [f"{hour % 24:02}:00" for hour in MARKED_HOURS])
        axes.tick_params("x", labelsize=8, length=0, labeltop=axes is rows[0], labelbottom=axes is rows[-1])
    return page.figure(
        figure,
        f"CGM readings in {unit} (dark), and each meal's forecast with its 90% band (blue), "
        "at the dose given. Labels: carbohydrate, then given → advised. The target range is green.",
    )


def _day(axes: "Axes", history: History, meals: Sequence[AdvisedMeal], unit: str) -> None:
    first = local_time(history, meals[0].meal.start_s)
    midnight_s = datetime.combine(first, time(), first.tzinfo).timestamp()
    scale = _scale(unit)
    readings = between(history.readings, midnight_s, midnight_s + DAY_H * HOUR_S)
    hours = [(reading.time_s - midnight_s) / HOUR_S for reading in readings]
    axes.axhspan(70 * scale, 180 * scale, color=GREEN)
    axes.vlines(MARKED_HOURS, 0, 500 * scale, color="#dde2e8", linewidth=0.6)
    axes.plot(hours, [reading.mg_dl * scale for reading in readings], ".", color=GREY, markersize=2)
    for index, advised in enumerate(meals):
        _meal(axes, advised, (advised.meal.start_s - midnight_s) / HOUR_S, scale, line=index % 3)
    ticks = [70 * scale, 180 * scale, 300 * scale]
    axes.set(xlim=(0, DAY_H), ylim=(20 * scale, 480 * scale), xticks=[])
    axes.set_yticks(ticks, [glucose_number(tick / scale, unit) for tick in ticks], fontsize=8)
    axes.set_ylabel(f"{first:%a %d %b}", fontsize=9)


def _meal(axes: "Axes", advised: AdvisedMeal, hour: float, scale: float, line: int) -> None:
    meal, decision = advised.meal, advised.decision
    grams = "" if meal.carbs_g is None else f"{meal.carbs_g:.0f} g: "
    colour = BLUE if decision.dose_u else RED
    axes.axvline(hour, color=colour, linewidth=0.6)
    label = f" {grams}{meal.dose_u:.1f} → {decision.dose_u:.1f} U "
    side = "left" if hour < 22 else "right"
    backing = {"color": "white", "alpha": 0.8, "pad": 0, "linewidth": 0}
    axes.text(hour, (440 - 38 * line) * scale, label, color=colour, fontsize=7, ha=side, bbox=backing)
    if forecast := decision.forecast:
        points = np.array([forecast.minutes, forecast.mean_mg_dl, forecast.sd_mg_dl])
        minutes, mean, sd = points[:, points[0] <= SCORED_MIN]
        low, high = (mean - BAND_SD * sd) * scale, (mean + BAND_SD * sd) * scale
        axes.fill_between(hour + minutes / 60, low, high, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(hour + minutes / 60, mean * scale, color=BLUE, linewidth=1.2)
