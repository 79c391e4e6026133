"""One participant's report: the consensus metrics, the day's profile, the decisions and the events."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bolusd.daemon.history.records import History
from bolusd.daemon.reports import glucose, page
from bolusd.daemon.reports.metrics import trace_metrics
from bolusd.daemon.units import glucose_number
from bolusd.safety.records import HOUR_S, MINUTE_S

DECISION_COLUMNS = {
    "time": "Time",
    "source": "Source",
    "carbs_g": "Carbs (g)",
    "glucose_mg_dl": "Glucose",
    "iob_u": "On board (U)",
    "proposed_u": "Proposed (U)",
    "delivered_u": "Delivered (U)",
    "status": "Status",
    "confirmed_by": "Confirmed by",
    "reasons": "Reasons",
    "note": "Note",
}
IN_DECISIONS = ("decision", "follow_up", "confirmation", "closed")

Rows = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, slots=True)
class Trial:
    """The history and the tables hold nothing from outside the period."""

    participant: str | None
    start_s: float
    end_s: float
    history: History
    decisions: Rows
    events: Rows
    audit: str  # what the replay found
    warnings: Sequence[str]


def write_trial_report(trial: Trial, unit: str, path: Path) -> None:
    first, last = (f"{trial.history.local_time(t):%Y-%m-%d %H:%M}" for t in (trial.start_s, trial.end_s))
    parts = [
        *map(page.warning, trial.warnings),
        page.paragraph(f"From {first} to {last}: {_length_in_words(trial.end_s - trial.start_s)}."),
        page.heading("Glucose"),
        *_glucose(trial, unit),
        page.heading("Insulin"),
        page.bullets(_insulin(trial.events)),
        page.heading("Decisions"),
        *_decisions(trial.decisions, unit),
        page.heading("Events"),
        page.table(["Time", "Event", "By", "Detail", "Note"], _events(trial.events), stacked=True),
        page.heading("The audit trail"),
        page.paragraph(
            f"This check covers the whole journal, and counts insulin as commanded. {trial.audit}"
        ),
    ]
    page.write(path, "bolusd trial report" + (f": {trial.participant}" if trial.participant else ""), parts)


def _length_in_words(length_s: float) -> str:
    if length_s < 2 * HOUR_S:
        return f"{length_s / MINUTE_S:.0f} min" if length_s >= MINUTE_S else "under a minute"
    return (
        f"{length_s / HOUR_S:.1f} hours" if length_s < 24 * HOUR_S else f"{length_s / HOUR_S / 24:.1f} days"
    )


def _glucose(trial: Trial, unit: str) -> Iterator[page.Html]:
    metrics = trace_metrics(trial.history.readings, trial.start_s, trial.end_s)
    if metrics is None:
        yield page.paragraph("There is no CGM reading in this period.")
        return
    yield from glucose.time_in_range(metrics, unit)
    yield page.panels(
        [glucose.daily_profile([trial.history], unit), glucose.metrics_table(metrics, unit)], wide=True
    )


def _insulin(events: Rows) -> Iterator[str]:
    boluses = [row for row in events if row["event"] == "bolus" and row["status"] != "retracted"]
    kinds = {
        "Boluses from every source": boluses,
        "Follow-ups": [row for row in boluses if row["source"] == "follow_up"],
        "On the pump's keypad": [row for row in boluses if row["source"] == "keypad"],
        "By pen": [row for row in boluses if row["device"] == "pen"],
        "Still uncertain, and counted in full": [
            row for row in boluses if row["status"] in ("sent", "uncertain")
        ],
    }
    for name, rows in kinds.items():
        if rows or rows is boluses:
            yield f"{name}: {sum(row['insulin_u'] > 0 for row in rows)}, {sum(r['insulin_u'] for r in rows):.2f} U."
    if short := [row for row in boluses if row["insulin_u"] < row.get("programmed_u", 0)]:
        given_u, asked_u = (sum(row[key] for row in short) for key in ("insulin_u", "programmed_u"))
        yield f"Not delivered in full: {len(short)}, of which the pump gave {given_u:.2f} of {asked_u:.2f} U."
    if stops := [row["minutes"] for row in events if row["event"] == "basal_withheld"]:
        yield f"Stops of the basal by the low guard: {len(stops)}, for {sum(stops):.0f} min in all."


def _decisions(decisions: Rows, unit: str) -> Iterator[page.Html]:
    shown = [dict(row) for row in decisions]
    for row in shown:
        row["time"], row["source"] = _clock(row["time"]), _words(row["source"])
        row["glucose_mg_dl"] = row["glucose_mg_dl"] and glucose_number(row["glucose_mg_dl"], unit)
        row["status"] = (
            "partly delivered" if 0 < (row["delivered_u"] or 0) < row["dose_u"] else _words(row["status"])
        )
    counts = Counter(row["status"] for row in shown).most_common()
    yield page.paragraph(
        f"Decisions: {', '.join(f'{count} {status}' for status, count in counts) or 'none'}."
    )
    header = list((DECISION_COLUMNS | {"glucose_mg_dl": f"Glucose ({unit})"}).values())
    yield page.table(header, ([_cell(row[key]) for key in DECISION_COLUMNS] for row in shown), stacked=True)


def _events(events: Rows) -> Iterator[list[str]]:
    amounts = {"insulin_u": "{:g} U", "device": "by {}", "carbs_g": "{:g} g", "minutes": "{:g} min"}
    for row in events:
        if row["event"] not in IN_DECISIONS:
            what = ", ".join(
                _words(row[key]) for key in ("event", "code", "source", "status") if row.get(key)
            )
            facts = [form.format(row[key]) for key, form in amounts.items() if row.get(key) is not None]
            detail = ". ".join(filter(None, [" ".join(facts), row["detail"]]))
            yield [_clock(row["time"]), what, _cell(row.get("by")), detail, _cell(row.get("note"))]


def _clock(iso_time: str) -> str:
    return iso_time[:16].replace("T", " ")


def _words(code: str) -> str:
    return code.replace("_", " ")


def _cell(value: object) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
