"""The table of events: everything that happened to a participant, and who did it."""

from collections.abc import Iterator, Sequence
from typing import Any

from bolusd.daemon.daily import iso_time
from bolusd.daemon.loop.controller.courier import SEEN_ON_SCREEN
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import Alarm, Change, Entry, Source
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.account import LoggedEntry
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.history import Past
from bolusd.daemon.settings import Settings
from bolusd.daemon.units import glucose_text, in_unit
from bolusd.safety.records import MINUTE_S, MU_PER_U

COLUMNS = (
    *("time", "participant", "event", "status", "by", "id", "meal_id", "code", "device", "source"),
    *("insulin_u", "programmed_u", "carbs_g", "meter_mg_dl", "minutes", "detail", "note", "entered"),
)

Row = dict[str, Any]  # by column, with `time_s`; an empty cell is left out


def event_rows(journal: Journal, past: Past, settings: Settings) -> list[Row]:
    """In the order in which things happened. `insulin_u` is only ever insulin that was given."""
    rows = [*_journalled(journal, past, settings), *_pump_boluses(past), *_withheld(past)]
    for row in rows:
        row["time"], row["participant"] = iso_time(row["time_s"], settings.zone), settings.participant
        row["detail"] = in_unit(row.get("detail", ""), settings.units)
    return sorted(rows, key=lambda row: row["time_s"] // 1)  # within a second, a bolus follows its decision


def _row(time_s: float, event: str, **cells: object) -> Row:
    return {"time_s": time_s, "event": event, **cells}


def _journalled(journal: Journal, past: Past, settings: Settings) -> Iterator[Row]:
    logged = iter(past.intake.logged)  # in the journal's order
    alarms: Sequence[Alarm] = ()
    started: entries.Started | None = None
    for row in journal.rows():
        if row.kind in (entries.CgmRead.__name__, entries.PumpRead.__name__):
            continue
        match entry := journal.entry_in(row):
            case entries.Logged() if item := next(logged, None):  # unless the daemon has only just added it
                for each in _logged(item, settings.units):
                    yield each | {"entered": iso_time(row.time_s, settings.zone)}
            case entries.Alarms():
                yield from _alarm_changes(row.time_s, alarms, entry.alarms)
                alarms = entry.alarms
            case entries.Started():
                yield _row(row.time_s, "started", detail=_start_in_words(started, entry))
                started = entry
            case _ if cells := _meal_cells(entry, settings) or _other_cells(entry):
                yield {"time_s": row.time_s, **cells}


def _meal_cells(entry: Entry, settings: Settings) -> Row | None:
    match entry:
        case entries.MealChanged(meal=meal) if entry.change is not Change.LOGGED:
            began = f"The meal {meal.id} began at {iso_time(meal.time_s, settings.zone)[11:16]}."
            return {
                "event": "revision" if entry.change in (Change.REVISED, Change.REST) else "meal",
                "status": entry.change,
                "by": entry.by,
                "meal_id": entry.meal_id,
                "carbs_g": 0 if meal.is_not_eaten else meal.carbs_g,
                "detail": "It was not eaten." if meal.is_not_eaten else began,
            }
        case entries.Decided():
            is_meal, dose_u = entry.source is not Source.FOLLOW_UP, entry.verdict.dose_mu / MU_PER_U
            return {
                "event": "decision" if is_meal else "follow_up",
                **{key: getattr(entry, key) for key in ("status", "by", "id", "source", "note")},
                "meal_id": entry.meal_id if is_meal else None,
                "carbs_g": entry.situation.meal.carbs_g if is_meal else None,
                "code": " ".join(reason.code for reason in entry.reasons),
                "detail": f"The dose worked out was {dose_u:g} U.",
            }
        case entries.Confirmed(verdict=verdict):
            return {
                "event": "confirmation",
                "status": "refused" if not verdict.dose_mu else "lowered" if entry.lowered else "approved",
                "by": entry.by,
                "id": entry.proposal.id,
                "code": " ".join(reason.code for reason in verdict.reasons),
                "detail": f"The gate allowed {verdict.dose_mu / MU_PER_U:g} U.",
            }
        case entries.Closed(reason=reason):
            about = {"by": entry.by, "id": entry.id, "code": reason.code, "detail": reason.message}
            return {"event": "closed", "status": entry.status, **about}
        case entries.Attempt(delivery=delivery) if entry.detail == SEEN_ON_SCREEN and not delivery.record_key:
            shown = f"The pump's screen showed {delivery.counted_mu / MU_PER_U:g} U."
            return {"event": "settled", "by": entry.by, "id": delivery.command_id, "detail": shown}
    return None


def _other_cells(entry: Entry) -> Row | None:
    match entry:
        case entries.Retracted():
            return {"event": "retraction", "by": entry.by, "id": entry.id, "detail": f"Of {entry.id}."}
        case entries.Paused():
            return {"event": "paused" if entry.paused else "resumed", "by": entry.by}
        case entries.BasalReadBack() if not entry.took:
            status = "uncertain" if entry.took is None else "failed"
            return {"event": "basal_command", "status": status, "id": entry.id, "detail": entry.detail}
        case entries.Relearned():
            status = "kept" if entry.new_checksum is None else "replaced"
            return {"event": "relearned", "status": status, "detail": entry.message}
        case entries.ClockStepped():
            return {"event": "clock_stepped", "minutes": round(entry.step_s / MINUTE_S, 1)}
        case entries.JournalFailed():
            return {"event": "journal_failed", "detail": entry.message}
    return None


def _start_in_words(before: entries.Started | None, started: entries.Started) -> str:
    old, new = before.settings if before else started.settings, started.settings
    changed = [key for key in new if key in old and old[key] != new[key]]
    words = f"bolusd {started.version}, in the mode {new.get('mode')}."
    return f"{words} Settings changed: {', '.join(changed)}." if changed else words


def _logged(item: LoggedEntry, unit: str) -> Iterator[Row]:
    entry = item.entry
    parts: list[Row] = []
    if entry.insulin_u:
        device, source = ("pump", "settled") if entry.is_settled else ("pen", "logged")
        parts.append({"event": "bolus", "device": device, "source": source, "insulin_u": entry.insulin_u})
    if entry.carbs_g:
        parts.append({"event": "food", "source": "logged", "carbs_g": entry.carbs_g})
    if mg_dl := entry.meter_mg_dl:
        parts.append({"event": "meter", "meter_mg_dl": round(mg_dl, 1), "detail": glucose_text(mg_dl, unit)})
    status = "retracted" if item.is_retracted else None
    for part in parts or [{"event": "note"}]:
        yield {
            "time_s": item.time_s,
            "status": status,
            "by": entry.by,
            "id": item.id,
            "note": entry.note,
            **part,
        }


def _alarm_changes(time_s: float, before: Sequence[Alarm], after: Sequence[Alarm]) -> Iterator[Row]:
    standing = {alarm.code: alarm for alarm in before}
    for alarm in after:
        old = standing.pop(alarm.code, None)
        if old is None or old.since_s != alarm.since_s:
            yield _row(time_s, "alarm", status="began", code=alarm.code, detail=alarm.message)
        elif old.acknowledged_by is not None and alarm.acknowledged_by is None:
            yield _row(time_s, "alarm", status="returned", code=alarm.code, detail=alarm.message)
        seen = (alarm.acknowledged_by, alarm.acknowledged_s)
        if seen[0] is not None and (old is None or seen != (old.acknowledged_by, old.acknowledged_s)):
            yield _row(time_s, "alarm", status="acknowledged", code=alarm.code, by=alarm.acknowledged_by)
    for alarm in standing.values():
        minutes = round((time_s - alarm.since_s) / MINUTE_S, 1)
        yield _row(time_s, "alarm", status="ended", code=alarm.code, minutes=minutes)


def _pump_boluses(past: Past) -> Iterator[Row]:
    """Each once, as it finally stood, with the amounts that the history has."""
    commanded = {case.decided.id: case for case in past.cases if case.delivery}
    for given in past.intake.given:
        time_s, units = given.dose.time_s, given.dose.units
        if case := commanded.pop(given.id, None):
            yield _commanded(case, time_s, units)
        elif not given.id:
            yield _row(time_s, "bolus", status="delivered", device="pump", source="keypad", insulin_u=units)
    for case in commanded.values():
        yield _commanded(case, case.delivery.time_s if case.delivery else case.time_s, 0)


def _commanded(case: Case, time_s: float, units: float) -> Row:
    decided, programmed_u = case.decided, case.dose_mu / MU_PER_U
    return _row(
        time_s,
        "bolus",
        status="partly_delivered" if 0 < units < programmed_u else case.status,
        by=case.confirmed_by,
        id=decided.id,
        meal_id=None if decided.source is Source.FOLLOW_UP else decided.meal_id,
        device="pump",
        source=decided.source,
        insulin_u=units,
        programmed_u=programmed_u,
        detail=case.outcome.message if case.outcome else "",
    )


def _withheld(past: Past) -> Iterator[Row]:
    for command_id, stop in past.stops.items():
        minutes = round((stop.end_s - stop.start_s) / MINUTE_S, 1)
        yield _row(stop.start_s, "basal_withheld", id=command_id, minutes=minutes)
