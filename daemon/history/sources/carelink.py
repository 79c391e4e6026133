"""Medtronic CareLink's CSV: the current layout of several sections, and the single table that came before."""

import re
from functools import partial

from bolusd.daemon.history.basal import LONGEST_SUSPENSION_S
from bolusd.daemon.history.export import (
    DAILY_TOTALS,
    METER_VALUES,
    NO_AMOUNT,
    OTHER,
    PRIMES,
    Event,
    Export,
    Kind,
    Table,
    amount,
    find_columns,
    says_grams,
    unit_in,
)
from bolusd.daemon.history.tables import SHIFTED, BadCell, fold, parse_number, refuse_split, shown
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
NOT_DELIVERED = "notdelivered"
LONGEST_BOLUS_S = 9 * HOUR_S
ENTERED_AGAIN_S = 900
MICRO_BOLUS_S = 300


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    fields = find_columns(header, COLUMNS, len(header) == 39 and unit_in(header[30]) is not None)
    glucose, carbs = fields["glucose"], fields["carbs"]
    if fields["date"] is None or fields["time"] is None or (glucose is None and fields["insulin"] is None):
        return None
    if "aggregated" in fold("".join(above)):
        return Table(SOURCE, {"insulin": fields["insulin"]}, _read_total)
    if glucose is not None:
        export.set_unit(header[glucose])
    export.finish = _finish
    in_grams = carbs is None or says_grams(header[carbs])
    return Table(SOURCE, fields, partial(_read, in_grams, fields["rate"] is not None))


def _read_total(export: Export, row: dict[str, str]) -> None:
    export.left_out[DAILY_TOTALS if row["insulin"] else OTHER] += 1


def _read(in_grams: bool, has_rates: bool, export: Export, row: dict[str, str]) -> None:
    stamp, count = f"{row['date']} {row['time']}", len(export.events) + export.left_out.total()
    _refuse_shifted(row)
    beyond = row["exception"] and re.search("reading(low|high)", fold(row["exception"]))
    if beyond or row["glucose"]:
        export.add_glucose(stamp, beyond[1] if beyond else row["glucose"])
    if row["insulin"] or row["selected"]:
        _read_bolus(export, row, stamp)
    if row["carbs"]:
        export.add_carbs(stamp, row["carbs"], in_grams, fold(row["status"]))
    if row["marker"]:
        _read_marker(export, row["marker"], stamp)
    _read_basal(export, row, stamp, has_rates)
    if ":" in row["new_time"]:
        export.notes["changes of the pump's clock; the rows around them are taken as dated"] += 1
    if count == len(export.events) + export.left_out.total():
        reasons = {"prime": PRIMES, "meter": METER_VALUES, "daily_total": DAILY_TOTALS}
        export.left_out[next((why for field, why in reasons.items() if row[field]), OTHER)] += 1


def _refuse_shifted(row: dict[str, str]) -> None:
    has_split_index = row["date"].isdecimal() and ":" not in row["time"]
    if has_split_index or any(row[field].isdecimal() for field in WORD_FIELDS):
        raise BadCell(SHIFTED)
    if row["bolus_duration"].isdecimal() and row["bolus_duration"] != "0":
        raise BadCell(SHIFTED)
    refuse_split(row["glucose"], row["marker"])  # the signal's value stands between them, and is pushed on
    if not row["temp_type"]:
        refuse_split(row["rate"], row["temp"])


def _read_bolus(export: Export, row: dict[str, str], stamp: str) -> None:
    units, source = amount(row["insulin"], "insulin"), fold(row["bolus_source"])
    tag = f"{row['bolus_number']} {fold(row['bolus_type'])}"
    if source.endswith("autoinsulin"):
        export.left_out[DAILY_TOTALS] += 1
    elif not row["insulin"]:
        if row["bolus_number"]:
            export.add(stamp, Kind.MARK, 0, tag=tag)
    elif source.endswith(("microbolus", "autobasal")):
        # Automatic mode's basal. The next one ends it; the slack covers their jitter.
        export.add(stamp, Kind.TEMP, units * HOUR_S / MICRO_BOLUS_S, MICRO_BOLUS_S + 10)
    else:
        export.add(stamp, Kind.BOLUS, units, tag=tag)


def _read_marker(export: Export, marker: str, stamp: str) -> None:
    match = re.match(r"(?i)(insulin|meal)\s*:\s*([-\d.,]+)\s*(.*)", marker)
    if match and match[1].lower() == "insulin":
        export.add_injection(stamp, parse_number(match[2], "insulin"), "")
    elif match:
        export.add_carbs(stamp, match[2], says_grams(match[3]))


def _read_basal(export: Export, row: dict[str, str], stamp: str, has_rates: bool) -> None:
    if row["rate"]:
        export.add(stamp, Kind.RATE, parse_number(row["rate"], "the basal rate"))
    elif row["raw_type"].lower() == "basalprofilestart":
        rate = re.search(r"(?i)\bRATE=(\d+([.,]\d+)?)", row["raw_values"])
        if rate is None:
            raise BadCell("a basal rate starts, but Raw-Values does not give its RATE")
        export.add(stamp, Kind.RATE, parse_number(rate[1], "the basal rate"))
    if row["temp"]:
        is_percent = "percent" in fold(row["temp_type"] + row["raw_type"])
        if is_percent or not has_rates:  # else the rate has a row of its own
            value, duration_s = parse_number(row["temp"], "the basal rate"), _seconds(row["temp_duration"])
            export.add(stamp, Kind.PERCENT if is_percent else Kind.TEMP, value, duration_s)
    if row["suspend"]:
        state = re.search(r"(?i)\b(?:ENABLE|STATE)=(\w+)", row["raw_values"])
        resumes = re.search("normal|resum|restart", fold(state[1] if state else row["suspend"]))
        export.add(stamp, Kind.TEMP, 0, 0 if resumes else LONGEST_SUSPENSION_S)


def _seconds(cell: str) -> float:
    match = re.fullmatch(r"(\d{1,3}):(\d\d)(?::(\d\d))?", cell or "0:00")
    if match is None:
        raise BadCell(f"{shown(cell)} is not a duration such as 1:30:00")
    return int(match[1]) * HOUR_S + int(match[2]) * 60 + int(match[3] or 0)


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
        elif event.tag == NOT_DELIVERED and _is_entered_again(event, export.events[index + 1 : index + 50]):
            export.left_out["meals with no bolus that were entered again within 15 minutes"] += 1
        elif event.kind is not Kind.PERCENT or not _is_applied(event, export.events, index):
            events.append(event)
    export.left_out.update([NO_AMOUNT] * len(unfinished))
    export.events = sorted(events, key=lambda event: event.time_s)


def _is_entered_again(meal: Event, following: list[Event]) -> bool:
    soon = (event for event in following if event.time_s - meal.time_s <= ENTERED_AGAIN_S)
    return any(event.kind is Kind.MEAL and event.value == meal.value for event in soon)


def _is_applied(temp: Event, events: list[Event], index: int) -> bool:
    """Some pumps log the rate with the percentage already applied, and others the scheduled rate."""
    rates = [event for event in events[max(index - 500, 0) : index + 10] if event.kind is Kind.RATE]
    before = [rate.value for rate in rates if rate.time_s < temp.time_s]
    logged = [rate.value for rate in rates if rate.time_s == temp.time_s]
    if not before or not logged:
        return False
    return abs(logged[-1] - before[-1] * temp.value / 100) < abs(logged[-1] - before[-1])
