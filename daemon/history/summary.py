"""What an import understood. Nothing here comes from a file's text, so no name or serial number can."""

from collections import Counter
from itertools import groupby
from typing import Any

from bolusd.daemon.history.events import Event, Kind
from bolusd.daemon.history.history_file import local_time
from bolusd.daemon.history.importing import Imported
from bolusd.daemon.history.records import History

LARGEST_LIKELY_BOLUS_U = 25
LARGEST_LIKELY_MEAL_G = 250
LARGEST_LIKELY_BASAL_U_PER_H = 15

_WHAT_TO_ADD = {
    "readings": "No glucose: add the CGM's export (Clarity, LibreView, or Nightscout's entries).",
    "boluses": "No boluses: add the pump's export, or Nightscout's treatments.",
}


def summarise(imported: Imported) -> dict[str, Any]:
    history, sources = imported.history, []
    for source, group in groupby(imported.exports, key=lambda export: export.source):
        exports = list(group)
        units = sorted({export.unit for export in exports if export.unit})
        totals = _totals([event for export in exports for event in export.events], history)
        sources.append({"source": source, "files": len(exports), "units": units, **totals})
    events = [Event(reading.time_s, Kind.GLUCOSE, reading.mg_dl) for reading in history.readings]
    events += [Event(dose.time_s, Kind.BOLUS, dose.units) for dose in history.boluses]
    events += [Event(meal.time_s, Kind.MEAL, meal.carbs_g or 0) for meal in history.meals]
    return {
        "sources": sources,
        "history": {**_totals(events, history), "basal_rates": len(history.basal)},
        "left_out": _listed(imported.left_out),
        "notes": _listed(imported.notes + _oddities(history)),
        "ignored_files": imported.ignored,
    }


def in_words(summary: dict[str, Any], needs_meals: bool = True) -> str:
    lines = []
    for source in summary["sources"]:
        about = ", ".join([f"{source['files']} file{'s' * (source['files'] != 1)}", *source["units"]])
        lines += [f"{source['source']} ({about})", *_totals_in_words(source)]
    for key, heading in (("left_out", "Left out"), ("notes", "Worth checking")):
        if summary[key]:
            lines += [heading, *(f"  {entry['count']:>7,}  {entry['what']}" for entry in summary[key])]
    if summary["ignored_files"]:
        lines += ["Not recognised, so not read", *(f"  {name}" for name in summary["ignored_files"])]
    history = summary["history"]
    totals = _totals_in_words(history)
    if len(summary["sources"]) == 1 and totals == _totals_in_words(summary["sources"][0]):
        totals = ["  the same readings, boluses and meals"]
    lines += ["The history", *totals, f"  basal rates: {history['basal_rates']:,}"]
    lines += [advice for key, advice in _WHAT_TO_ADD.items() if not history[key]]
    if needs_meals and not history["meals"]:
        other_way = ", or learn without it, by --no-carbs" if history["boluses"] else ""
        lines.append(f"No meals: add an export that holds carbohydrate{other_way}.")
    return "\n".join(lines)


def _totals(events: list[Event], history: History) -> dict[str, Any]:
    kinds = (Kind.GLUCOSE, Kind.BOLUS, Kind.MEAL)
    readings, boluses, meals = ([event.value for event in events if event.kind is kind] for kind in kinds)
    times_s = [event.time_s for event in events if event.kind in kinds]
    return {
        "first": local_time(history, min(times_s)) if times_s else None,
        "last": local_time(history, max(times_s)) if times_s else None,
        "readings": len(readings),
        "boluses": len(boluses),
        "bolus_u": round(sum(boluses), 3),
        "meals": len(meals),
        "carbs_g": round(sum(meals), 1),
    }


def _totals_in_words(totals: dict[str, Any]) -> list[str]:
    if totals["first"] is None:
        return ["  no readings, boluses or meals"]
    return [
        f"  {totals['first']} to {totals['last']}",
        f"  readings: {totals['readings']:,}; boluses: {totals['boluses']:,} ({totals['bolus_u']:,.2f} U); "
        f"meals: {totals['meals']:,} ({totals['carbs_g']:,.0f} g)",
    ]


def _oddities(history: History) -> Counter[str]:
    large_boluses = sum(not 0 <= dose.units <= LARGEST_LIKELY_BOLUS_U for dose in history.boluses)
    large_meals = sum(not 0 <= (meal.carbs_g or 0) <= LARGEST_LIKELY_MEAL_G for meal in history.meals)
    large_rates = sum(rate.u_per_h > LARGEST_LIKELY_BASAL_U_PER_H for rate in history.basal)
    return Counter(
        {
            "readings at or past LOW (39) or HIGH (401)": sum(not r.is_number for r in history.readings),
            f"boluses under 0 or over {LARGEST_LIKELY_BOLUS_U} U, kept as recorded": large_boluses,
            f"meals under 0 or over {LARGEST_LIKELY_MEAL_G} g, kept as recorded": large_meals,
            f"basal rates over {LARGEST_LIKELY_BASAL_U_PER_H} U/h, kept as recorded": large_rates,
        }
    )


def _listed(counts: Counter[str]) -> list[dict[str, Any]]:
    return [{"what": what, "count": count} for what, count in sorted(counts.items()) if count]
