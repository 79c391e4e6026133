"""Glucose in the unit that a person reads. Everywhere else it is mg/dL."""

import re
from typing import Any

from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL

MG_DL, MMOL_L = UNITS = ("mg/dL", "mmol/L")
MG_DL_PER_MMOL_L = 18.016


def glucose_text(mg_dl: float, unit: str = MG_DL) -> str:
    return f"{glucose_number(mg_dl, unit)} {unit}"


def glucose_number(mg_dl: float, unit: str) -> str:
    return f"{mg_dl / MG_DL_PER_MMOL_L:z.1f}" if unit == MMOL_L else f"{mg_dl:z.0f}"


def in_unit(sentence: str, unit: str) -> str:
    """A message, with each figure such as "54 mg/dL" put in the reader's unit."""
    if unit == MG_DL:
        return sentence
    return re.sub(r"(\d+(?:\.\d+)?) mg/dL", lambda figure: glucose_text(float(figure[1]), unit), sentence)


def with_messages_in(unit: str, json: dict[str, Any]) -> dict[str, Any]:
    """Every `message`, at any depth. The journal keeps them in mg/dL, as it does every number."""

    def converted(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: converted(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [converted(item) for item in value]
        return in_unit(value, unit) if key == "message" and value else value

    return json if unit == MG_DL else dict(converted(json))


def as_read(mg_dl: float) -> float:
    """What a CGM would show, whose range a forecast can leave."""
    return float(min(max(mg_dl, LOW_MARKER_MG_DL), HIGH_MARKER_MG_DL))
