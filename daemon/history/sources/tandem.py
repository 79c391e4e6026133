"""Tandem's CSVs: the ZIP of Tandem Source, and the single file of several tables from Source or t:connect."""

from math import inf

from bolusd.daemon.history.events import (
    DAILY_TOTALS,
    METER_VALUES,
    NO_AMOUNT,
    OTHER,
    Export,
    Kind,
    Order,
)
from bolusd.daemon.history.formats.tables import SHIFTED, BadCell, amount, fold
from bolusd.daemon.history.sources.columns import Fields, Table, find_columns, left_out, stated_ratio
from bolusd.safety.records import HOUR_S

SOURCE = "Tandem"
_HEADINGS = {
    "time": "eventdatetime",
    "day": "eventdate",
    "serial": "serialnumber",
    "description": "description",
    "glucose": "readings.*",
    "meter": "bg(mgdl|mmoll)?",
    "iob": "iob",
    "basal_dose": "commandedbasaldose.*",
    "rate": "basalrate.*",
    "requested_at": "requestdatetime",
    "extended_at": "bolexstartdatetime",
    "completed_at": "completiondatetime",
    "insulin": "insulindelivered",
    "extended": "bolexinsulindelivered",
    "food": "fooddelivered",
    "correction": "correctiondelivered",
    "status": "completionstatusdesc",
    "requested": "actualtotalbolusrequested",
    "standard_percent": "standardpercent",
    "ratio": "carbratio",
    "carb_size": "carbsize",  # always whole, so it is no sign of a decimal comma
}
COLUMNS = {field: (pattern, -1) for field, pattern in _HEADINGS.items()}
BASAL_DOSE_S = 300


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    fields = find_columns(header, COLUMNS)
    present = {field for field, column in fields.items() if column is not None}
    if {"completed_at", "insulin"} <= present:
        # t:connect's rows have one cell more than its header, after those that we read.
        return Table(SOURCE, fields, _read_bolus, _refuse_shifted, spare_cells=int("requested" in present))
    if fields["glucose"] is not None and "time" in present:
        if "description" not in present:
            raise BadCell("the header lacks Description, which tells the sensor's readings from a meter's")
        export.set_unit(header[fields["glucose"]])
        return Table(SOURCE, fields, _read_glucose, _refuse_shifted)
    if {"time", "basal_dose"} <= present or {"time", "rate"} <= present:
        return Table(SOURCE, fields, _read_basal, _refuse_shifted)
    if {"day", "serial"} <= present:
        reason = DAILY_TOTALS
    elif {"time", "meter"} <= present:
        reason = METER_VALUES
    elif {"time", "iob"} <= present or ("time" in present and export.source == SOURCE):
        reason = OTHER
    else:
        return None
    return left_out(SOURCE, reason)


def _refuse_shifted(row: Fields) -> None:
    if row["unheaded"].isdecimal() or row["status"].isdecimal():
        raise BadCell(SHIFTED)


def _read_glucose(export: Export, row: Fields) -> None:
    if fold(row["description"]) == "egv":
        export.add_glucose(row["time"], row["glucose"])
    else:
        export.left_out["values not marked EGV, such as a meter's" if row["glucose"] else OTHER] += 1


def _read_basal(export: Export, row: Fields) -> None:
    if row["basal_dose"]:
        rate = amount(row["basal_dose"], "the basal dose") * HOUR_S / BASAL_DOSE_S
        export.add(row["time"], Kind.TEMP, rate, BASAL_DOSE_S)
    elif row["rate"]:
        export.add(row["time"], Kind.RATE, amount(row["rate"], "the basal rate"))


def _read_bolus(export: Export, row: Fields) -> None:
    time = row["requested_at"] or row["extended_at"] or row["completed_at"] or row["time"]
    units, extended_u = amount(row["insulin"], "insulin"), amount(row["extended"], "insulin")
    if extended_u and _is_beside(units, extended_u, row):
        units += extended_u
    if time and not (row["insulin"] or row["extended"]):
        export.left_out[NO_AMOUNT] += 1
    is_stopped = fold(row["status"]) not in ("", "completed")
    asked_u = amount(row["requested"], "insulin") or (inf if is_stopped else 0)
    order = Order.of(units, asked_u, stated_ratio(row["ratio"]))
    export.add(time, Kind.BOLUS, units)
    export.add(time, Kind.MEAL, amount(row["carb_size"], "carbohydrate"), order=order)


def _is_beside(units: float, extended_u: float, row: Fields) -> bool:
    """Exports differ in whether the delivered amount includes the extended part; the other columns tell."""
    parts_u = amount(row["food"], "insulin") + amount(row["correction"], "insulin")
    whole_u = amount(row["requested"], "insulin") or parts_u
    has_immediate_part = amount(row["standard_percent"], "the percentage") > 0
    too_small = units < extended_u or (units == extended_u and has_immediate_part)
    return too_small or units + extended_u <= whole_u + 0.05
