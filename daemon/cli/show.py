"""A decision as text for a person."""

from collections.abc import Mapping
from typing import Any

from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.units import as_read, glucose_number, glucose_text, in_unit

SHOWN_MINUTES = (30, 60, 90, 120, 180, 240, 360, 540, 720)


def decision_text(decision: Mapping[str, Any], unit: str = "mg/dL") -> str:
    """From the dictionary that `--json` prints."""
    whose = f" for {decision['participant']}" if decision.get("participant") else ""
    lines = [f"{outcome_text(decision)}{whose}  (decision {decision['id']})"]
    if any(reason["code"] in ("repeated_id", "already_closed") for reason in decision["reasons"]):
        lines.insert(0, "This request gave no insulin. The earlier decision stands:")
    if decision.get("meal_id"):
        grams = "uncounted" if decision["carbs_g"] is None else f"{decision['carbs_g']:g} g"
        lines.append(f"Meal {decision['meal_id']}: {grams} at {decision['meal_time'][11:16]}")
    if decision["habitual_u"]:
        lines.append(f"Habitual dose for such a meal: {decision['habitual_u']:g} U")
    lines += [
        f"Insulin on board, before this dose: {decision['iob_u']:.2f} U",
        *(f"- {in_unit(reason['message'], unit)} [{reason['code']}]" for reason in decision["reasons"]),
    ]
    if decision["forecast"]:
        lines += ["", f"Forecast in {unit}, with its 90% band:", *_forecast_lines(decision["forecast"], unit)]
    return "\n".join(lines)


def outcome_text(decision: Mapping[str, Any]) -> str:
    dose_u, delivered_u = decision["dose_u"], decision.get("delivered_u")
    dose = f"{dose_u:g} U" if dose_u else "no dose"
    if delivered_u is not None and delivered_u != dose_u:
        dose = f"{delivered_u:g} of {dose}"
    return f"{decision['status'].replace('_', ' ').capitalize()}: {dose}"


def entry_text(entry: Mapping[str, Any], unit: str) -> str:
    """What a logged entry holds."""
    parts = (
        entry.get("insulin_u") and f"{entry['insulin_u']:g} U",
        entry.get("carbs_g") and f"{entry['carbs_g']:g} g",
        entry.get("meter_mg_dl") and f"a meter value of {glucose_text(entry['meter_mg_dl'], unit)}",
        entry.get("note") and f"the note {entry['note']!r}",
    )
    return " and ".join(filter(None, parts))


def _forecast_lines(forecast: Mapping[str, Any], unit: str) -> list[str]:
    lines = []
    for minute, mean, sd in zip(
        forecast["minutes"], forecast["mean_mg_dl"], forecast["sd_mg_dl"], strict=True
    ):
        if minute in SHOWN_MINUTES:
            middle, low, high = (glucose_number(as_read(mean + z * sd), unit) for z in (0, -BAND_SD, BAND_SD))
            lines.append(f"{minute // 60:+4}:{minute % 60:02}  {middle:>5}  ({low} to {high})")
    return lines
