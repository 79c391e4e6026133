"""A decision as text for a person."""

from collections.abc import Mapping
from typing import Any

from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.units import as_read, glucose_number

SHOWN_MINUTES = (30, 60, 90, 120, 180, 240, 360, 540, 720)


def decision_text(decision: Mapping[str, Any], unit: str = "mg/dL") -> str:
    """From the dictionary that `--json` prints."""
    dose = f"{decision['dose_u']:g} U" if decision["dose_u"] else "no dose"
    lines = [
        f"{decision['status'].capitalize()}: {dose}  (decision {decision['id']})",
        f"Insulin on board, before this dose: {decision['iob_u']:.2f} U",
        *(f"- {reason['message']} [{reason['code']}]" for reason in decision["reasons"]),
    ]
    if decision["forecast"]:
        lines += ["", f"Forecast in {unit}, with its 90% band:", *_forecast_lines(decision["forecast"], unit)]
    return "\n".join(lines)


def _forecast_lines(forecast: Mapping[str, Any], unit: str) -> list[str]:
    lines = []
    for minute, mean, sd in zip(
        forecast["minutes"], forecast["mean_mg_dl"], forecast["sd_mg_dl"], strict=True
    ):
        if minute in SHOWN_MINUTES:
            middle, low, high = (glucose_number(as_read(mean + z * sd), unit) for z in (0, -BAND_SD, BAND_SD))
            lines.append(f"{minute // 60:+4}:{minute % 60:02}  {middle:>5}  ({low} to {high})")
    return lines
