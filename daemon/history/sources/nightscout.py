"""Nightscout's entries and treatments, as Loop, AndroidAPS, iAPS, Trio, OpenAPS and xDrip write them."""

import re
from math import inf

from bolusd.daemon.history.basal import LONGEST_SUSPENSION_S
from bolusd.daemon.history.events import (
    LONG_ACTING,
    METER_VALUES,
    OTHER,
    PRIMES,
    Export,
    Kind,
    Order,
)
from bolusd.daemon.history.formats.json_records import (
    Record,
    as_record,
    as_records,
    number_of,
    signed_number_of,
    text_of,
)
from bolusd.daemon.history.formats.tables import (
    BadCell,
    fold,
)
from bolusd.daemon.history.insulin_names import LONG_ACTING_NAMES, is_long_acting
from bolusd.daemon.history.sources.json_times import instant
from bolusd.daemon.history.sources.nightscout_notes import (
    LONG_ACTING_WORDS,
    PRIME_WORDS,
    STOPPED_WORDS,
    mentions,
    names_dose,
)
from bolusd.daemon.units import MG_DL
from bolusd.safety.records import HOUR_S, MINUTE_S

SOURCE = "Nightscout"
HIGHEST_ERROR_CODE = 12
FASTEST_PUMP_U_PER_H = 35
TIME_KEYS = ("created_at", "date", "timestamp", "mills")
BARE_RATE = "bare rate"
KINDLESS = ("", "none", "note", "announcement", "question")
DOUBTFUL_NOTE = "doses whose note mentions basal insulin or priming, but was not taken to name the dose"
SUSPENDS, RESUMES = ("suspendpump", "pumpsuspend"), ("resumepump", "pumpresume")


def read(export: Export, record: Record) -> bool:
    """False if the record is not Nightscout's."""
    is_entry = "sgv" in record or "mbg" in record or record.get("type") == "cal"
    is_profile = "store" in record or ("basal" in record and "startdate" in record)
    if not (is_entry or is_profile or "eventtype" in record or "created_at" in record):
        return False
    export.source, export.finish = SOURCE, _finish
    if text_of(record, "isvalid").lower() == "false":
        export.left_out["records that their owner deleted"] += 1
    elif is_profile or fold(text_of(record, "eventtype")) == "profileswitch":
        export.profiles.append(record)
        if text_of(record, "notes").startswith("Auto Mode: stopped"):
            export.add(instant(export, record, TIME_KEYS), Kind.MANUAL, 0)
    elif record.get("type") in ("food", "quickpick") and not record.get("eventtype"):
        export.left_out["foods of the site's food list, which are not meals"] += 1
    elif is_entry and not (record.get("insulin") or record.get("carbs") or record.get("duration")):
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
    order = _order(record, units or 0)
    if not (
        units or carbs_g or order.stopped_of_u or kind in ("tempbasal", "combobolus", *SUSPENDS, *RESUMES)
    ):
        export.left_out[METER_VALUES if kind == "bgcheck" else OTHER] += 1
        return
    time = instant(export, record, TIME_KEYS, "utcoffset")
    if units:
        _read_insulin(export, record, time, order)
    else:
        export.add(time, Kind.BOLUS, 0, order=order)
    if carbs_g < 0:
        export.left_out["negative carbohydrate entries"] += 1
    else:
        # Beside a dose, the note may be the wizard's own, on its copy of the meal.
        food = text_of(record, "foodtype") or ("" if units else text_of(record, "notes"))
        is_calculated = bool(units or order.stopped_of_u) or "wizard" in kind or "wizard" in record
        is_calculated |= text_of(record, "key600").startswith("BOLUS")
        export.add(time, Kind.MEAL, carbs_g, tag=food.lower(), order=order if is_calculated else None)
    if kind == "tempbasal":
        _read_temp_basal(export, record, time)
    elif kind == "combobolus" and (duration_s := duration_s_of(record)):
        extended_u = max((number_of(record, "enteredinsulin") or 0) - (units or 0), 0)
        if rate := number_of(record, "relative") or extended_u * HOUR_S / duration_s:
            export.add(time, Kind.EXTRA, rate, duration_s, order=order)
    elif kind in SUSPENDS:
        export.add(time, Kind.TEMP, 0, duration_s_of(record) or LONGEST_SUSPENSION_S)
    elif kind in RESUMES:
        export.add(time, Kind.TEMP, 0, 0)


def _order(record: Record, units: float) -> Order:
    if "bolus" not in text_of(record, "eventtype").lower() and not units:
        return Order()
    note = text_of(record, "notes")
    # The uploader for Medtronic's 600 series translates its notes, but always stars a cancelled bolus.
    is_stopped = mentions(note, STOPPED_WORDS) or ("key600" in record and "* " in note)
    asked_u = number_of(record, "programmed") or number_of(as_record(record.get("bolus")), "programmed")
    return Order.of(units, asked_u or (inf if is_stopped else 0))


def _read_insulin(export: Export, record: Record, time: str | float, order: Order) -> None:
    units = order.given_u
    note, has_meal = text_of(record, "notes"), bool(signed_number_of(record, "carbs"))
    if fold(text_of(record, "type")) == "priming" or (not has_meal and names_dose(note, PRIME_WORDS, units)):
        export.left_out[PRIMES] += 1
        return
    # xDrip gives the sum, and lists the kinds beside it.
    injections = as_records(record.get("insulininjections"))
    long_u = sum(number_of(i, "units") or 0 for i in injections if is_long_acting(text_of(i, "insulin")))
    is_named = any(text_of(i, "insulin").lower() not in ("", "unknown") for i in injections)
    is_noted_long = not is_named and names_dose(note, LONG_ACTING_WORDS, units)
    kind = fold(text_of(record, "eventtype"))
    if (
        text_of(record, "isbasalinsulin").lower() == "true"
        or is_long_acting(text_of(record, "insulintype"))
        or re.match(f"basal|{LONG_ACTING_NAMES}", kind)
        or (not injections and re.search(LONG_ACTING_NAMES, fold(text_of(record, "insulininjections"))))
        or (is_noted_long and not has_meal)
    ):
        long_u = units
    if long_u:
        export.left_out[LONG_ACTING] += 1
        export.add(time, Kind.BOLUS, max(round(units - long_u, 4), 0))
        return
    if mentions(note, f"{LONG_ACTING_WORDS}|{PRIME_WORDS}"):
        export.notes[DOUBTFUL_NOTE] += 1
    # xDrip logs a pen's doses of either kind alike, and so does a person who files one as a note.
    may_be_long = kind in KINDLESS or mentions(note, LONG_ACTING_WORDS)
    if is_noted_long or (may_be_long and not is_named and not has_meal):
        export.add_injection(time, units, "")
    else:  # the two parts of a dual bolus start together
        is_square = "square" in (text_of(record, "type"), text_of(as_record(record.get("bolus")), "type"))
        export.add(time, Kind.BOLUS, units, tag="square" * is_square, order=order)


def _read_temp_basal(export: Export, record: Record, time: str | float) -> None:
    absolute, rate = number_of(record, "absolute"), number_of(record, "rate")
    has_percent, duration_s = bool(text_of(record, "percent")), duration_s_of(record)
    percent = max(100 + signed_number_of(record, "percent"), 0)  # a change from the schedule: -100 is none
    if absolute is not None:
        is_automatic = (
            mentions(text_of(record, "notes"), "microbolus") or text_of(record, "key600")[:2] == "MB"
        )
        export.add(time, Kind.AUTOMATIC if is_automatic else Kind.TEMP, absolute, duration_s)
    elif rate is None or (has_percent and rate == percent):
        export.add(time, Kind.PERCENT, percent, duration_s)
    elif text_of(record, "temp").lower() == "percent":
        export.add(time, Kind.PERCENT, percent if has_percent else rate, duration_s)
    else:
        export.add(time, Kind.TEMP, rate, duration_s, tag="" if has_percent else BARE_RATE)


def _finish(export: Export) -> None:
    """AndroidAPS may give a percentage as `rate`, with nothing in the record to say so."""
    rates = [event.value for event in export.events if event.tag == BARE_RATE]
    if max(rates, default=0) > FASTEST_PUMP_U_PER_H:
        # Pumps take percentages in steps of five or ten. Other rates are from another pump or version.
        for index, event in enumerate(export.events):
            if event.tag == BARE_RATE and (event.value > FASTEST_PUMP_U_PER_H or event.value % 5 == 0):
                export.events[index] = event._replace(kind=Kind.PERCENT)
                export.notes["temporary basal rates with no unit, taken for percentages by their size"] += 1


def duration_s_of(record: Record) -> float:
    milliseconds = signed_number_of(record, "durationinmilliseconds")
    return max(round(milliseconds / 1000 or signed_number_of(record, "duration") * MINUTE_S), 0)
