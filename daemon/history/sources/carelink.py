"""Medtronic CareLink's CSV: the current layout of several sections, and the single table that came before."""

import re
from functools import partial

from bolusd.daemon.history.automatic_mode import MICRO_BOLUS_S
from bolusd.daemon.history.basal import LONGEST_SUSPENSION_S
from bolusd.daemon.history.events import (
    DAILY_TOTALS,
    METER_VALUES,
    NO_AMOUNT,
    OTHER,
    PRIMES,
    Event,
    Export,
    Kind,
    Order,
)
from bolusd.daemon.history.formats.tables import (
    SHIFTED,
    BadCell,
    amount,
    fold,
    parse_number,
    refuse_split,
    shown,
    unit_in,
)
from bolusd.daemon.history.sources.columns import Fields, Table, find_columns, says_grams
from bolusd.safety.records import HOUR_S

SOURCE = "Medtronic CareLink"
# The positions are the old layout's, which was translated. The current one's vary.
COLUMNS = {
    "date": ("date", 1),
    "time": ("time", 2),
    "new_time": ("newdevicetime", 4),
    "meter": ("bgreading.*", 5),
    "temp": ("tempbasalamount.*", 7),
    "temp_type": ("tempbasaltype", 8),
    "temp_duration": ("tempbasalduration.*", 9),
    "bolus_type": ("bolustype", 10),
    "selected": ("bolusvolumeselected.*", 11),
    "insulin": ("bolusvolumedelivered.*", 12),
    "bolus_duration": ("(programmed)?bolusduration.*", 13),
    "prime": ("primevolumedelivered.*", 15),
    "suspend": ("suspend", 16),
    "carbs": ("bwzcarbinput.*", 23),
    "glucose": ("sensorglucose.*", 30),
    "daily_total": ("dailyinsulintotal.*", 32),
    "raw_type": ("rawtype", 33),
    "raw_values": ("rawvalues", 34),
    "rate": ("basalrate.*", -1),
    "status": ("bwzstatus", -1),
    "exception": ("sensorexception", -1),
    "marker": ("eventmarker", -1),
    "bolus_number": ("bolusnumber", -1),
    "bolus_source": ("bolussource", -1),
}
WORD_FIELDS = ("temp_type", "bolus_type", "suspend", "status", "bolus_source", "raw_type")
MANUAL_SOURCES = ("boluswizard", "manual", "easybolus", "presetbolus")  # automatic mode offers none of them
LONGEST_BOLUS_S = 9 * HOUR_S
# A workbook gives a date the time of midnight, and a time or a duration the date of its day zero.
_DAY_ZERO = r"^(\d+[-/.]\d+[-/.]\d+[T\s]+|0 days )(?=\d+:)"


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    fields = find_columns(header, COLUMNS, len(header) == 39 and unit_in(header[30]) is not None)
    glucose, carbs = fields["glucose"], fields["carbs"]
    if fields["date"] is None or fields["time"] is None or (glucose is None and fields["insulin"] is None):
        return None
    if "aggregated" in fold("".join(above)):
        return Table(SOURCE, {name: fields[name] for name in ("date", "time", "insulin")}, _read_total)
    if glucose is not None:
        export.set_unit(header[glucose])
    export.finish = _finish
    in_grams = carbs is None or says_grams(header[carbs])
    return Table(SOURCE, fields, partial(_read, in_grams, fields["rate"] is not None), _refuse_shifted)


def _stamp(row: Fields) -> str:
    day, clock = row["date"], row["time"]
    if clock and ":" in day:
        day = re.sub(r"[T\s]+\d\d?:\d\d.*", "", day)
    return f"{day} {re.sub(_DAY_ZERO, '', clock) if len(clock) > 11 else clock}".strip()


def _read_total(export: Export, row: Fields) -> None:
    if row["insulin"]:
        export.add(_stamp(row), Kind.AUTOMATIC_DAY, amount(row["insulin"], "insulin"))
    else:
        export.left_out[OTHER] += 1


def _read(in_grams: bool, has_rates: bool, export: Export, row: Fields) -> None:
    stamp, count = _stamp(row), len(export.events) + export.left_out.total()
    beyond = row["exception"] and re.search("reading(low|high)", fold(row["exception"]))
    if beyond or row["glucose"]:
        export.add_glucose(stamp, beyond[1] if beyond else row["glucose"])
    if row["insulin"] or row["selected"]:
        _read_bolus(export, row, stamp)
    if row["carbs"]:
        export.add_carbs(stamp, row["carbs"], in_grams, order=Order())
    if row["marker"]:
        _read_marker(export, row["marker"], stamp)
    _read_basal(export, row, stamp, has_rates)
    if ":" in row["new_time"]:
        export.notes["changes of the pump's clock; the rows around them are taken as dated"] += 1
    if count == len(export.events) + export.left_out.total():
        reasons = {"prime": PRIMES, "meter": METER_VALUES, "daily_total": DAILY_TOTALS}
        export.left_out[next((why for field, why in reasons.items() if row[field]), OTHER)] += 1


def _refuse_shifted(row: Fields) -> None:
    has_split_index = row["date"].isdecimal() and ":" not in row["time"]
    if has_split_index or any(row[field].isdecimal() for field in WORD_FIELDS):
        raise BadCell(SHIFTED)
    if row["bolus_duration"].isdecimal() and row["bolus_duration"] != "0":
        raise BadCell(SHIFTED)
    refuse_split(row["glucose"], row["marker"])  # the signal's value stands between them, and is pushed on
    if not row["temp_type"]:
        refuse_split(row["rate"], row["temp"])


def _read_bolus(export: Export, row: Fields, stamp: str) -> None:
    units, source = amount(row["insulin"], "insulin"), fold(row["bolus_source"])
    tag = f"{row['bolus_number']} {fold(row['bolus_type'])}"
    if source.endswith("autoinsulin"):
        _read_total(export, row)
    elif source.endswith(("microbolus", "autobasal")):
        if row["insulin"]:
            export.add(stamp, Kind.AUTOMATIC, units * HOUR_S / MICRO_BOLUS_S, MICRO_BOLUS_S)
    elif row["insulin"]:
        export.add(
            stamp, Kind.BOLUS, units, tag=tag, order=Order.of(units, amount(row["selected"], "insulin"))
        )
    elif row["bolus_number"]:
        export.add(stamp, Kind.MARK, 0, tag=tag)
    # An extended bolus may end long after the mode has changed.
    if source in MANUAL_SOURCES and not (row["insulin"] and "square" in tag):
        export.add(stamp, Kind.MANUAL, 0)


def _read_marker(export: Export, marker: str, stamp: str) -> None:
    match = re.match(r"(?i)(insulin|meal)\s*:\s*([-\d.,]+)\s*(.*)", marker)
    if match and match[1].lower() == "insulin":
        export.add_injection(stamp, parse_number(match[2], "insulin"), "")
    elif match:
        export.add_carbs(stamp, match[2], says_grams(match[3]))


def _read_basal(export: Export, row: Fields, stamp: str, has_rates: bool) -> None:
    if row["rate"]:
        export.add(stamp, Kind.RATE, parse_number(row["rate"], "the basal rate"))
    elif row["raw_type"].lower() == "basalprofilestart":
        rate = re.search(r"(?i)\bRATE=(\d+([.,]\d+)?)", row["raw_values"])
        if rate is None:
            raise BadCell("a basal rate starts, but Raw-Values does not give its RATE")
        export.add(stamp, Kind.RATE, parse_number(rate[1], "the basal rate"))
    if row["temp"]:
        export.add(stamp, Kind.MANUAL, 0)
        is_percent = "percent" in fold(row["temp_type"] + row["raw_type"])
        if is_percent or not has_rates:  # else the rate has a row of its own
            value, duration_s = parse_number(row["temp"], "the basal rate"), _seconds(row["temp_duration"])
            export.add(stamp, Kind.PERCENT if is_percent else Kind.TEMP, value, duration_s)
    if row["suspend"]:
        state = re.search(r"(?i)\b(?:ENABLE|STATE)=(\w+)", row["raw_values"])
        resumes = re.search("normal|resum|restart", fold(state[1] if state else row["suspend"]))
        export.add(stamp, Kind.TEMP, 0, 0 if resumes else LONGEST_SUSPENSION_S)


def _seconds(cell: str) -> float:
    match = re.fullmatch(
        r"(?i)(\d{1,3}):(\d\d)(?::(\d\d))?\s*([ap]m)?", re.sub(_DAY_ZERO, "", cell or "0:00")
    )
    if match is None:
        raise BadCell(f"{shown(cell)} is not a duration such as 1:30:00")
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    hours += 24 * cell.startswith("1900-01-01 00:00")  # a whole day, which is the longest
    return hours * HOUR_S + int(match[2]) * 60 + int(match[3] or 0)


def _finish(export: Export) -> None:
    starts_s: dict[str, float] = {}
    events, unfinished = [], set()
    # Newer pumps log what was delivered when a bolus ends, and its start in an earlier row.
    for index, event in enumerate(export.events):
        if event.kind is Kind.MARK:
            starts_s[event.tag] = event.time_s
            unfinished.add((event.tag, event.time_s))
        elif event.kind is Kind.BOLUS and event.time_s - starts_s.get(event.tag, 0) <= LONGEST_BOLUS_S:
            events.append(event._replace(time_s=starts_s[event.tag]))
            unfinished.discard((event.tag, starts_s[event.tag]))
        elif event.kind is not Kind.PERCENT or not _is_applied(event, export.events, index):
            events.append(event)
    export.left_out.update([NO_AMOUNT] * len(unfinished))
    export.events = sorted(events, key=lambda event: event.time_s)


def _is_applied(temp: Event, events: list[Event], index: int) -> bool:
    """Some pumps log the rate with the percentage already applied, and others the scheduled rate."""
    rates = [event for event in events[max(index - 500, 0) : index + 10] if event.kind is Kind.RATE]
    before = [rate.value for rate in rates if rate.time_s < temp.time_s]
    logged = [rate.value for rate in rates if rate.time_s == temp.time_s]
    if not before or not logged:
        return False
    return abs(logged[-1] - before[-1] * temp.value / 100) < abs(logged[-1] - before[-1])
