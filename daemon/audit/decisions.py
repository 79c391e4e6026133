"""The table of decisions, safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from bolusd.daemon.history.text import write_text
from bolusd.daemon.loop.controller.views import Json, case_json
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.settings import Settings
from bolusd.safety.glucose import read_trace
from bolusd.safety.records import MU_PER_U

COLUMNS = (
    *("time", "id", "meal_id", "source", "by", "carbs_g", "glucose_mg_dl", "iob_u", "status", "proposed_u"),
    *("dose_u", "delivered_u", "confirmed_by", "reasons", "note", "model", "version"),
)
FORMULA_STARTS = "=+-@＝＋－＠"


def decision_row(case: Case, settings: Settings) -> Json:
    decided, shown = case.decided, case_json(case, settings)
    snapshot = decided.situation.snapshot
    newest = read_trace(snapshot.readings, snapshot.now_s, decided.limits).newest
    return shown | {
        "glucose_mg_dl": newest.mg_dl if newest else None,
        "proposed_u": decided.verdict.dose_mu / MU_PER_U,
        "reasons": " ".join(reason["code"] for reason in shown["reasons"]),
        "model": f"sha256:{decided.model_checksum}" if decided.model_checksum else "calculator",
        "version": decided.version,
    }


def write_decisions(rows: Iterable[Json], path: Path) -> None:
    text = io.StringIO()
    text.write("\ufeff" + ",".join(COLUMNS) + "\r\n")  # without the mark, Excel misreads UTF-8
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [_as_text(row[key]) for key in COLUMNS] for row in rows
    )
    write_text(path, [text.getvalue()])


def _as_text(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a cell, also one that it splits off at a semicolon."""
    if not isinstance(value, str):
        return value
    parts = value.split(";")
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(tuple(FORMULA_STARTS)) else part for part in parts
    )
