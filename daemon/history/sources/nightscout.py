"""Nightscout's entries and treatments, as Loop, AndroidAPS, iAPS, Trio, OpenAPS and xDrip write them."""

import re

from bolusd.daemon.history.basal import LONGEST_SUSPENSION_S
from bolusd.daemon.history.export import (
    LONG_ACTING,
    LONG_ACTING_NAMES,
    METER_VALUES,
    MG_DL,
    OTHER,
    PRIMES,
    Export,
    Kind,
    is_long_acting,
)
from bolusd.daemon.history.json_records import Record, as_records, number_of, signed_number_of, text_of
from bolusd.daemon.history.sources.json_times import instant
from bolusd.daemon.history.tables import BadCell, fold
from bolusd.safety.records import HOUR_S, MINUTE_S

SOURCE = "Nightscout"
HIGHEST_ERROR_CODE = 12
SUSPENDS, RESUMES = ("suspendpump", "pumpsuspend"), ("resumepump", "pumpresume")


def read(export: Export, record: Record) -> bool:
    """False if the record is not Nightscout's."""
    is_entry = "sgv" in record or "mbg" in record or record.get("type") == "cal"
    is_profile = "store" in record or ("basal" in record and "startdate" in record)
    if not (is_entry or is_profile or "eventtype" in record or "created_at" in record):
        return False
    export.source = SOURCE
    if text_of(record, "isvalid").lower() == "false":
        export.left_out["records that their owner deleted"] += 1
    elif is_profile or fold(text_of(record, "eventtype")) == "profileswitch":
        export.profiles.append(record)
    elif is_entry:
        _read_entry(export, record)
    else:
        _read_treatment(export, record)
    return True


def _read_entry(export: Export, record: Record) -> None:
    export.unit = MG_DL  # even on a site that shows mmol/L
    mg_dl = signed_number_of(record, "sgv")
    if "sgv" not in record or fold(text_of(record, "type")) in ("mbg", "cal"):
        export.left_out[METER_VALUES] += 1
    elif mg_dl <= HIGHEST_ERROR_CODE:
        export.left_out["sensor error codes"] += 1
    else:
        try:
            time = instant(export, record, ("date", "mills", "datestring"), "utcoffset")
        except BadCell:  # from an uploader whose clock was unset; unlike a dose, one reading can be spared
            export.left_out["readings with no possible time"] += 1
        else:
            export.add(time, Kind.GLUCOSE, mg_dl)


def _read_treatment(export: Export, record: Record) -> None:
    kind = fold(text_of(record, "eventtype"))
    units, carbs_g = number_of(record, "insulin"), signed_number_of(record, "carbs")
    if not (units or carbs_g or kind in ("tempbasal", "combobolus", *SUSPENDS, *RESUMES)):
        export.left_out[METER_VALUES if kind == "bgcheck" else OTHER] += 1
        return
    time = instant(export, record, ("created_at", "date", "timestamp", "mills"), "utcoffset")
    if units:
        _read_insulin(export, record, time, units)
    if carbs_g < 0:
        export.left_out["negative carbohydrate entries"] += 1
    else:
        export.add(time, Kind.MEAL, carbs_g)
    if kind == "tempbasal":
        _read_temp_basal(export, record, time)
    elif kind == "combobolus" and (duration_s := duration_s_of(record)):
        extended_u = max((number_of(record, "enteredinsulin") or 0) - (units or 0), 0)
        if rate := number_of(record, "relative") or extended_u * HOUR_S / duration_s:
            export.add(time, Kind.EXTRA, rate, duration_s)
    elif kind in SUSPENDS:
        export.add(time, Kind.TEMP, 0, duration_s_of(record) or LONGEST_SUSPENSION_S)
    elif kind in RESUMES:
        export.add(time, Kind.TEMP, 0, 0)


def _read_insulin(export: Export, record: Record, time: str | float, units: float) -> None:
    if fold(text_of(record, "type")) == "priming" or re.match(r"(?i)prim(e|ing)\b", text_of(record, "notes")):
        export.left_out[PRIMES] += 1
        return
    # xDrip gives the sum, and lists the kinds beside it.
    injections = as_records(record.get("insulininjections"))
    long_u = sum(number_of(i, "units") or 0 for i in injections if is_long_acting(text_of(i, "insulin")))
    remarks = fold(text_of(record, "notes") + text_of(record, "insulininjections"))
    if (
        text_of(record, "isbasalinsulin").lower() == "true"
        or is_long_acting(text_of(record, "insulintype"))
        or re.match(f"basal|{LONG_ACTING_NAMES}", fold(text_of(record, "eventtype")))
        or (not injections and re.search(LONG_ACTING_NAMES, remarks))
    ):
        long_u = units
    if long_u:
        export.left_out[LONG_ACTING] += 1
    export.add(time, Kind.BOLUS, max(round(units - long_u, 4), 0))


def _read_temp_basal(export: Export, record: Record, time: str | float) -> None:
    rate = number_of(record, "absolute")
    if rate is None and text_of(record, "temp") != "percent":
        rate = number_of(record, "rate")
    if rate is not None:
        export.add(time, Kind.TEMP, rate, duration_s_of(record))
    else:  # a change from the schedule: -100 is none
        export.add(
            time, Kind.PERCENT, max(100 + signed_number_of(record, "percent"), 0), duration_s_of(record)
        )


def duration_s_of(record: Record) -> float:
    milliseconds = signed_number_of(record, "durationinmilliseconds")
    return max(round(milliseconds / 1000 or signed_number_of(record, "duration") * MINUTE_S), 0)
