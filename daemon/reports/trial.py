"""The report of a trial: the consensus metrics, the day's profile and every decision."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bolusd.daemon.history.history_file import local_time
from bolusd.daemon.history.records import History
from bolusd.daemon.reports import page
from bolusd.daemon.reports.metrics import LABELS, trace_metrics
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MINUTE_S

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
DECISION_COLUMNS = {
    "time": "Time",
    "carbs_g": "Carbs (g)",
    "glucose_mg_dl": "Glucose (mg/dL)",
    "iob_u": "IOB (U)",
    "proposed_u": "Proposed (U)",
    "delivered_u": "Delivered (U)",
    "status": "Status",
    "confirmed_by": "Confirmed by",
    "reasons": "Reasons",
    "note": "Note",
}


def write_trial_report(
    history: History, decisions: Sequence[Mapping[str, Any]], audit: str, path: Path
) -> None:
    statuses = Counter(str(row["status"]).replace("_", " ") for row in decisions)
    counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common()) or "none"
    total_u = sum(dose.units for dose in history.boluses)
    rows = ([_cell(row[key]) for key in DECISION_COLUMNS] for row in decisions)
    parts = [
        page.paragraph(audit),
        page.heading("Glucose"),
        *_glucose(history),
        page.heading("Decisions"),
        page.paragraph(
            f"Decisions: {counts}. Boluses from every source: {len(history.boluses)}, {total_u:.1f} U."
        ),
        page.table(list(DECISION_COLUMNS.values()), rows),
    ]
    page.write(path, "bolusd trial report", parts)


def _glucose(history: History) -> Iterator[page.Html]:
    readings = [reading for reading in history.readings if reading.mg_dl >= LOW_MARKER_MG_DL]
    start_s, end_s = (readings[0].time_s, readings[-1].time_s + 5 * MINUTE_S) if readings else (0, 0)
    metrics = trace_metrics(readings, start_s, end_s)
    if metrics is None:
        yield page.paragraph("The journal holds no CGM reading.")
        return
    first, last = (local_time(history, time_s)[:16].replace("T", " ") for time_s in (start_s, end_s))
    yield page.paragraph(f"From {first} to {last}: {(end_s - start_s) / (24 * HOUR_S):.1f} days.")
    rows = [(LABELS[key], f"{value:.1f}", TARGETS.get(key, "")) for key, value in metrics.items()]
    yield page.table(("Metric", "Value", "Consensus target"), rows)

    hours = np.array([(r.time_s + history.utc_offset_s(r.time_s)) // HOUR_S % 24 for r in readings])
    mg_dl = np.array([reading.mg_dl for reading in readings])
    seen = np.unique(hours)
    low, lower, median, upper, high = np.array(
        [np.percentile(mg_dl[hours == h], (5, 25, 50, 75, 95)) for h in seen]
    ).T
    figure = page.new_figure(9, 3.2)
    axes = figure.subplots()
    axes.axhspan(70, 180, color="#e4f3e6")
    axes.fill_between(seen + 0.5, low, high, color="#2a62a8", alpha=0.15, linewidth=0)
    axes.fill_between(seen + 0.5, lower, upper, color="#2a62a8", alpha=0.3, linewidth=0)
    axes.plot(seen + 0.5, median, color="#2a62a8", marker=".")
    axes.set(xlim=(0, 24), xticks=range(0, 25, 3), xlabel="Hour of the day", ylabel="Glucose (mg/dL)")
    yield page.figure(figure, "CGM by hour of the day: the median, and the 25–75% and 5–95% bands.")


def _cell(value: object) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
