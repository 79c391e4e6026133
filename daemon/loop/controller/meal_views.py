"""Decisions, meals and logged entries as the JSON that commands, the web page and MQTT show."""

from collections.abc import Sequence
from typing import Any

from bolusd.daemon.daily import iso_time
from bolusd.daemon.dosing.decide import Decision, decision_json
from bolusd.daemon.loop.journal.entries import Source, Status
from bolusd.daemon.loop.state.account import Account, LoggedEntry
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.settings import Settings
from bolusd.daemon.units import with_messages_in
from bolusd.safety.reasons import Reason
from bolusd.safety.records import MINUTE_S, MU_PER_U

Json = dict[str, Any]


def case_json(case: Case, settings: Settings, blocks: Sequence[Reason] = ()) -> Json:
    """`blocks` are what would now refuse it, if it is waiting."""
    decided, delivery, zone = case.decided, case.delivery, settings.zone
    waiting, is_meal = case.status is Status.PROPOSED, decided.source is not Source.FOLLOW_UP
    reasons = (*(blocks if waiting else ()), *([case.outcome] if case.outcome else []), *case.reasons)
    delivered_mu = delivery.delivered_mu if delivery else None
    json = {
        **decision_json(
            Decision(decided.request, decided.verdict, decided.forecast, reasons), decided.id, case.status
        ),
        "dose_u": case.dose_mu / MU_PER_U,
        "proposed_u": decided.verdict.dose_mu / MU_PER_U,
        "delivered_u": None if delivered_mu is None else delivered_mu / MU_PER_U,
        "blocked": waiting and bool(blocks),
        "time": iso_time(case.time_s, zone),
        "expires": iso_time(case.time_s + decided.limits.proposal_min * MINUTE_S, zone) if waiting else None,
        "meal_id": decided.meal_id if is_meal else None,
        "meal_time": iso_time(case.meal.time_s, zone) if is_meal else None,
        "carbs_g": case.meal.carbs_g,
        "had_u": round(case.had_u, 3),
        "source": decided.source,
        "note": decided.note,
        "by": decided.by,
        "confirmed_by": case.confirmed_by,
        "participant": settings.participant,
    }
    return with_messages_in(settings.units, json)


def meal_json(account: Account, settings: Settings, now_s: float, is_waiting: bool) -> Json:
    meal = account.meal
    states = (
        ("not_eaten", meal.is_not_eaten),
        ("proposed", is_waiting),
        ("short", account.is_short(now_s)),
        ("missed", account.lacks_insulin),
        ("lowered", account.had and account.declined_u),
        ("dosed", account.has_its_need),
        ("partly_dosed", account.had and account.is_food),
        ("repeat", account.is_repeat),
    )
    return {
        "id": meal.id,
        "ids": list(meal.ids),
        "time": iso_time(meal.time_s, settings.zone),
        "carbs_g": meal.carbs_g,
        "had_u": round(account.had_u, 3),
        "state": next((name for name, holds in states if holds), "not_dosed"),
        "short": account.is_short(now_s),
        "decision_id": account.decision_id or None,
    }


def logged_json(item: LoggedEntry, settings: Settings) -> Json:
    entry = item.entry
    return {
        "id": item.id,
        "time": iso_time(item.time_s, settings.zone),
        "insulin_u": entry.insulin_u,
        "carbs_g": entry.carbs_g,
        "meter_mg_dl": entry.meter_mg_dl,
        "note": entry.note,
        "by": entry.by,
        "retracted": item.is_retracted,
        "can_retract": not (item.is_retracted or entry.is_settled),
    }
