"""The two CGM formats. The unit comes from the field's name, never from the size of the number."""

import re
from dataclasses import dataclass

from bolusd.drivers.device import NOISY_FROM, CodecError
from bolusd.drivers.mqtt.fields import EARLIEST_S, LATEST_S, Fields, parse
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL, Reading

MG_DL_PER_MMOL_L = 18.01559
# One decimal of rounding, and publishers that divide by a plain 18.
MMOL_L_SLACK = 0.1
HIGHEST_MG_DL = 600  # no sensor reports more
# A dated value that makes no sense might be a low. Skipping it would fall back on an older reading.
SENSOR_ERROR_MG_DL = 0.0
MARKERS = {"LOW": LOW_MARKER_MG_DL, "HIGH": HIGH_MARKER_MG_DL}


@dataclass(frozen=True, slots=True)
class Batch:
    readings: tuple[Reading, ...]
    patient: str | None = None


def decode_nightscout(payload: bytes) -> Batch:
    """One entry or an array. Meter values, calibrations and entries with no time are left out."""
    document = parse(payload)
    readings = []
    fault = CodecError("the message has no entry with an sgv")
    for item in document if isinstance(document, list) else [document]:
        try:
            entry = Fields.of(item)
            kind = str(entry.values.get("type") or "").strip().lower()
            if kind == "sgv" or ("sgv" in entry.values and kind not in ("mbg", "cal")):
                dated = entry.has("date") or not entry.has("dateString")
                time_s = _time_s(entry, "date") if dated else entry.iso_time_s("dateString")
                mg_dl = _sgv_mg_dl(entry) if kind in ("sgv", "") else SENSOR_ERROR_MG_DL
                readings.append(Reading(time_s, mg_dl, _is_noisy(entry.values.get("noise"))))
        except CodecError as error:
            fault = error
    if not readings:
        raise fault
    return Batch(tuple(readings))


def decode_gluco_hub(payload: bytes) -> Batch:
    fields = Fields.versioned(payload)
    time_s = _time_s(fields, "ts")
    try:
        mg_dl = fields.number("mgdl", 0, HIGHEST_MG_DL)
        if (
            fields.has("mmol")
            and abs(fields.number("mmol", 0, 100) - mg_dl / MG_DL_PER_MMOL_L) > MMOL_L_SLACK
        ):
            mg_dl = SENSOR_ERROR_MG_DL
    except CodecError:
        mg_dl = SENSOR_ERROR_MG_DL
    return Batch((Reading(time_s, min(mg_dl, HIGH_MARKER_MG_DL)),), fields.optional_text("patient"))


DECODERS = {"nightscout": decode_nightscout, "gluco-hub": decode_gluco_hub}


def _time_s(fields: Fields, key: str) -> float:
    try:
        return fields.number(key, EARLIEST_S * 1000, LATEST_S * 1000) / 1000
    except CodecError:
        raise CodecError(f"{key} must be the reading's time in Unix milliseconds") from None


def _sgv_mg_dl(entry: Fields) -> float:
    # `units_hint` is another matter: it only says how to show the value.
    if any(entry.has(k) and str(entry.values[k]).lower() not in ("mg/dl", "mgdl") for k in ("units", "unit")):
        return SENSOR_ERROR_MG_DL
    value = entry.values.get("sgv")
    if isinstance(value, str):
        value = int(value) if re.fullmatch("[0-9]{1,3}", value) else MARKERS.get(value.upper())
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= HIGHEST_MG_DL:
        return float(min(value, HIGH_MARKER_MG_DL))
    return SENSOR_ERROR_MG_DL


def _is_noisy(level: object) -> bool:
    """Uploaders give the receiver's level as a number, as digits or as its name."""
    if isinstance(level, str):
        return level.strip().lower() not in ("", "0", "1", "2", "none", "clean", "light")
    return isinstance(level, int | float) and not level < NOISY_FROM
