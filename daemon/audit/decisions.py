"""The table of decisions."""

from collections import Counter
from collections.abc import Iterable
from functools import cache

from bolusd.daemon.dosing.model import parse_model
from bolusd.daemon.loop.controller.views import Json, case_json
from bolusd.daemon.loop.journal.entries import Decided, ModelStored
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.settings import Settings
from bolusd.safety.glucose import read_trace
from bolusd.safety.records import MU_PER_U

COLUMNS = (
    *("time", "id", "meal_id", "source", "by", "carbs_g", "glucose_mg_dl", "iob_u", "status", "proposed_u"),
    *("dose_u", "delivered_u", "confirmed_by", "reasons", "note", "model", "version", "participant"),
)


def decision_row(case: Case, settings: Settings) -> Json:
    decided, shown = case.decided, case_json(case, settings)
    snapshot = decided.situation.snapshot
    newest = read_trace(snapshot.readings, snapshot.now_s, decided.limits).newest
    return shown | {
        "glucose_mg_dl": newest.mg_dl if newest else None,
        "proposed_u": decided.verdict.dose_mu / MU_PER_U,
        "reasons": " ".join(reason["code"] for reason in shown["reasons"]),
        "model": _dosed_by(decided),
        "version": decided.version,
        "participant": settings.participant,
    }


def _dosed_by(decided: Decided) -> str:
    if decided.own:
        return f"{decided.own.address} sha256:{decided.own.source_sha256}"
    return f"sha256:{decided.model_checksum}" if decided.model_checksum else "calculator"


def methods_used(cases: Iterable[Case], journal: Journal) -> tuple[str, ...]:
    """The names of those that worked out the meals, the most used first."""

    @cache
    def name(checksum: str | None) -> str:
        stored = journal.latest(ModelStored, checksum) if checksum else None
        return parse_model(stored.text).name if stored else "calculator"

    meals = (case.decided for case in cases if case.meal_key)
    counts = Counter(meal.own.address if meal.own else name(meal.model_checksum) for meal in meals)
    return tuple(method for method, _ in counts.most_common())
