"""The parts of a report that describe glucose, in the reader's unit."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bolusd.daemon.history.records import History
from bolusd.daemon.reports import page
from bolusd.daemon.reports.metrics import LABELS
from bolusd.daemon.units import MG_DL, MG_DL_PER_MMOL_L, MMOL_L, glucose_number
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, GREY, RED, GREEN = "#1f66b3", "#3c4450", "#c2372b", "#e7f3e7"
RANGE_MG_DL = (70, 180)
# Battelino et al., 2019, for adults with type 1 diabetes.
TARGETS = {
    "under_54_pct": "under 1",
    "under_70_pct": "under 4",
    "in_range_pct": "over 70",
    "over_180_pct": "under 25",
    "over_250_pct": "under 5",
    "cv_pct": "36 or less",
    "present_pct": "over 70, of 14 days",
}


def per_mg_dl(unit: str) -> float:
    return 1 / MG_DL_PER_MMOL_L if unit == MMOL_L else 1.0


def metric_label(key: str, unit: str) -> str:
    return re.sub(r"\d+", lambda number: glucose_number(int(number[0]), unit), LABELS[key]).replace(
        MG_DL, unit
    )


def metric_value(key: str, value: float, unit: str) -> float:
    return value * per_mg_dl(unit) if key.endswith("_mg_dl") else value


def time_in_range(metrics: Mapping[str, float], unit: str) -> list[page.Html]:
    low, high = (glucose_number(mg_dl, unit) for mg_dl in RANGE_MG_DL)
    under, within, over = (metrics[f"{key}_pct"] for key in ("under_70", "in_range", "over_180"))
    far_under, far_over = metrics["under_54_pct"], metrics["over_250_pct"]
    sentence = (
        f"Glucose was in range, from {low} to {high} {unit}, for {within:.0f}% of the time (green). "
        f"It was lower for {under:.1f}% (red) and higher for {over:.0f}% (yellow and orange)."
    )
    shares = (far_under, under - far_under, within, over - far_over, far_over)
    colours = ("#7d1d16", RED, "#3f9b57", "#f0c23c", "#e0832a")
    return [page.bar(zip(shares, colours, strict=True), "Time in range"), page.paragraph(sentence)]


def metrics_table(metrics: Mapping[str, float], unit: str) -> page.Html:
    rows = [
        (metric_label(key, unit), f"{metric_value(key, value, unit):.1f}", TARGETS.get(key, ""))
        for key, value in metrics.items()
    ]
    return page.table(("Metric", "Value", "Consensus target"), rows)


def daily_profile(histories: Sequence[History], unit: str, title: str = "") -> page.Html:
    """Call only where there is a reading."""
    hours, mg_dl = np.array(
        [
            ((reading.time_s + history.utc_offset_s(reading.time_s)) // HOUR_S % 24, reading.mg_dl)
            for history in histories
            for reading in history.readings
            if reading.mg_dl >= LOW_MARKER_MG_DL
        ]
    ).T
    seen = np.unique(hours)
    figure = page.new_panel()
    axes = figure.subplots()
    draw_spread(axes, seen + 0.5, [mg_dl[hours == hour] for hour in seen], unit)
    axes.set(xlim=(0, 24), xticks=range(0, 25, 6), xlabel="Hour of the day")
    axes.set_title(title, parse_math=False)
    return page.figure(
        figure, "Glucose by hour of the day: the median, and the middle 50% and 90% of readings."
    )


def draw_spread(axes: "Axes", places: ArrayLike, samples_mg_dl: Sequence[ArrayLike], unit: str) -> None:
    """The median of each sample, with bands for its middle 50% and 90%, over the target range."""
    scale, x = per_mg_dl(unit), np.asarray(places)
    spread = [np.percentile(np.asarray(sample, dtype=float), (5, 25, 50, 75, 95)) for sample in samples_mg_dl]
    low, lower, median, upper, high = np.array(spread).T * scale
    axes.axhspan(RANGE_MG_DL[0] * scale, RANGE_MG_DL[1] * scale, color=GREEN)
    axes.fill_between(x, low, high, color=BLUE, alpha=0.12, linewidth=0)
    axes.fill_between(x, lower, upper, color=BLUE, alpha=0.28, linewidth=0)
    axes.plot(x, median, color=BLUE, marker=".")
    axes.set(ylabel=f"Glucose, {unit}", ylim=(LOW_MARKER_MG_DL * scale, max(300 * scale, high.max())))
