"""Glooko's ZIP of CSVs: one table a file, with the same columns in every language."""

import re
from functools import partial

from bolusd.daemon.history.events import (
    DAILY_TOTALS,
    LONG_ACTING,
    METER_VALUES,
    OTHER,
    PRIMES,
    Export,
    Kind,
    Order,
)
from bolusd.daemon.history.formats.tables import (
    SHIFTED,
    BadCell,
    amount,
    fold,
    has_clock,
    is_split,
    refuse_split,
    unit_in,
)
from bolusd.daemon.history.insulin_names import LONG_ACTING_NAMES, is_long_acting
from bolusd.daemon.history.sources.columns import (
    Fields,
    Table,
    find_columns,
    left_out,
    says_grams,
    stated_ratio,
)
from bolusd.daemon.units import MMOL_L
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL, MINUTE_S

SOURCE = "Glooko"
ROUNDING_U = 0.1
_TIME = {"time": ("timestamp|zeitstempel", 0)}
_TYPE = "insulintype?"
_SERIAL = "serialnumber|seriennummer"
CGM = {**_TIME, "glucose": (".*(cgm|mcg|mgc|sgc).*", 1)}
BOLUS = {
    **_TIME,
    "type": (_TYPE, 1),
    "carbs": ("(carbsinput|kohlenhydrataufnahme).*", 3),
    "ratio": ("(carbsratio|kohlenhydratverh).*", 4),
    "insulin": ("(insulindelivered|abgegebenesinsulin).*", 5),
    "initial": ("(initialdelivery|anf.*nglicheabgabe).*", 6),
    "extended": ("(extendeddelivery|verz.*gerteabgabe).*", 7),
    "serial": (_SERIAL, 8),
}
BASAL = {
    **_TIME,
    "type": (_TYPE, 1),
    "minutes": ("(duration|dauer).*", 2),
    "rate": ("rate(uh)?", 4),
    "insulin": (BOLUS["insulin"][0], 5),
    "serial": (_SERIAL, 6),
}
CARBS = {**_TIME, "carbs": ("(carbs|kh)(g|be|ke|exchanges)", 1)}
FOOD = {**_TIME, "name": ("name", 1), "carbs": (CARBS["carbs"][0], 2)}
INJECTIONS = {**_TIME, "name": ("name", 1), "insulin": ("value|wert", 2), "type": (_TYPE, 3)}


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    # The title is "Name:...,Date Range:from - to". Under it, a table's shape tells it in any language.
    has_title = re.search(r":.*: ?[-./\d]{8,10} - [-./\d]{8,10}", " ".join(above)) and not has_clock(above)
    if len(header) < 2 or not (has_title or {"timestamp", "zeitstempel"}.intersection(map(fold, header))):
        return None
    width = len(header) if has_title else 0
    cgm = find_columns(header, CGM)
    if cgm["glucose"] is not None and (has_title or (len(header) <= 3 and unit_in(header[cgm["glucose"]]))):
        export.set_unit(header[cgm["glucose"]])
        serial = cgm["glucose"] + 1 if cgm["glucose"] + 1 < len(header) else None
        split_lines: dict[str, int] = {}
        export.finish = partial(_refuse_split_readings, split_lines)
        fields = {"time": cgm["time"] or 0, "glucose": cgm["glucose"], "serial": serial}
        return Table(SOURCE, fields, partial(_read_glucose, split_lines))
    basal = find_columns(header, BASAL, width == 7 and "%" in header[3])
    if None not in (basal["time"], basal["minutes"], basal["rate"]):
        return Table(SOURCE, basal, _read_basal, _refuse_shifted_basal)
    bolus = find_columns(header, BOLUS, width == 9 and unit_in(header[2]) is not None)
    if None not in (bolus["time"], bolus["insulin"]) and basal["minutes"] is None:
        in_grams = bolus["carbs"] is None or says_grams(header[bolus["carbs"]])
        return Table(SOURCE, bolus, partial(_read_bolus, in_grams), _refuse_shifted_bolus)
    injections = find_columns(header, INJECTIONS, width == 4 and "insulin" in fold(header[3]))
    if None not in injections.values():
        return Table(SOURCE, injections, _read_injection)
    return _food_or_other(header) if has_title else None


def _food_or_other(header: list[str]) -> Table:
    """These headings are too common to go by without the title."""
    if len(header) == 2:
        food = find_columns(header, CARBS, says_grams(header[1]))
    else:
        food = find_columns(
            header, FOOD, len(header) == 8 and says_grams(header[2]) and not unit_in(header[1])
        )
    if food["time"] is not None and food["carbs"] is not None:
        return Table(SOURCE, {"name": None, **food}, partial(_read_food, says_grams(header[food["carbs"]])))
    is_totals = "bolus" in fold("".join(header)) and "basal" in fold("".join(header))
    reason = DAILY_TOTALS if is_totals else METER_VALUES if any(map(unit_in, header)) else OTHER
    return left_out(SOURCE, reason)


def _refuse_split_readings(split_lines: dict[str, int], export: Export) -> None:
    if export.unit == MMOL_L and any(split_lines.values()):  # in mg/dL, a lost fraction does no harm
        raise BadCell(SHIFTED).at(export.name, min(filter(None, split_lines.values())))


def _read_glucose(split_lines: dict[str, int], export: Export, row: Fields) -> None:
    # A serial number of a digit or two is a reading's decimals, unless it also follows a decimal mark.
    if export.has_commas and len(row["serial"]) <= 2:
        if is_split(row["glucose"], row["serial"]):
            split_lines.setdefault(row["serial"], export.line)
        elif re.search("[.,]", row["glucose"]):
            split_lines[row["serial"]] = 0
    # LOW is written as 0.1 mmol/L and HIGH as 111.1, or as the same in mg/dL.
    value = amount(row["glucose"], "glucose") if row["glucose"][:1].isdigit() else 0
    low, high = (0.2, 111) if export.unit == MMOL_L else (2, 1999)
    if 0 < value <= low:
        export.add(row["time"], Kind.MARKER, LOW_MARKER_MG_DL)
    elif value >= high or (export.unit is None and value == 111.1):
        export.add(row["time"], Kind.MARKER, HIGH_MARKER_MG_DL)
    else:
        export.add_glucose(row["time"], row["glucose"])


def _refuse_pushed_serial(row: Fields) -> None:
    if len(row["serial"]) <= 3 and re.search(r"\d", row["unheaded"]):
        raise BadCell(SHIFTED)


def _refuse_shifted_bolus(row: Fields) -> None:
    units = amount(row["insulin"], "insulin")
    parts_u = amount(row["initial"], "insulin") + amount(row["extended"], "insulin")
    if len(row["serial"]) <= 3 and parts_u and not (row["extended"] and abs(parts_u - units) < ROUNDING_U):
        refuse_split(row["insulin"], row["initial"])
        refuse_split(row["insulin"], row["extended"] if row["initial"] == "0" else "")  # pushed on by two
    _refuse_pushed_serial(row)


def _read_bolus(in_grams: bool, export: Export, row: Fields) -> None:
    parts_u = amount(row["initial"], "insulin") + amount(row["extended"], "insulin")
    units = amount(row["insulin"], "insulin") if row["insulin"] else parts_u
    if "prim" in fold(row["type"]):
        export.left_out[PRIMES] += 1
    elif re.search(f"basal|{LONG_ACTING_NAMES}", fold(row["type"])):  # from a connected pen
        export.left_out[LONG_ACTING] += 1
    else:
        export.add(row["time"], Kind.BOLUS, units)
    g_per_u = stated_ratio(row["ratio"]) if in_grams else 0
    export.add_carbs(row["time"], row["carbs"], in_grams, order=Order(units, g_per_u=g_per_u))


def _refuse_shifted_basal(row: Fields) -> None:
    minutes = amount(row["minutes"], "the duration")
    _refuse_pushed_serial(row)
    if len(row["serial"]) <= 3 and is_split(row["rate"], row["insulin"]):
        due_u = float(row["rate"]) * minutes / 60
        if abs(due_u - float(row["insulin"])) > ROUNDING_U:
            raise BadCell(SHIFTED)


def _read_basal(export: Export, row: Fields) -> None:
    minutes = amount(row["minutes"], "the duration")
    if minutes and (row["rate"] or re.match("suspen|unterbr", fold(row["type"]))):
        export.add(row["time"], Kind.TEMP, amount(row["rate"], "the basal rate"), minutes * MINUTE_S)
    elif minutes and row["insulin"]:
        export.add(
            row["time"], Kind.TEMP, amount(row["insulin"], "insulin") * 60 / minutes, minutes * MINUTE_S
        )
    else:
        export.left_out["basal rows with no rate or no duration"] += 1


def _read_injection(export: Export, row: Fields) -> None:
    description = row["name"] if is_long_acting(row["name"]) or not row["type"] else row["type"]
    export.add_injection(row["time"], amount(row["insulin"], "insulin"), description)


def _read_food(in_grams: bool, export: Export, row: Fields) -> None:
    # Two foods of one meal may well hold the same amount.
    export.add_carbs(row["time"], row["carbs"], in_grams, tag=f"named {row['name']}")
