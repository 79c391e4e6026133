"""LibreView's CSV: one row a record, with the same columns in every language."""

import re

from bolusd.daemon.history.events import (
    HIGHEST_MMOL_L,
    LONG_ACTING,
    METER_VALUES,
    NO_AMOUNT,
    OTHER,
    Export,
    Kind,
)
from bolusd.daemon.history.formats.tables import SHIFTED, BadCell, amount, is_split, refuse_split, unit_in
from bolusd.daemon.history.sources.columns import Fields, Table, find_columns

SOURCE = "LibreView"
COLUMNS = {
    "time": ("devicetimestamp|metertimestamp|time|ger.*tezeitstempel|horodatagedelappareil", 2),
    "type": ("recordtype|aufzeichnungstyp|typedenregistrement", 3),
    "glucose": ("(historicglucose|glukosewertverlauf|historiquedelaglyc).*", 4),
    "scan": ("(scanglucose|glukosescan|num.*risationdelaglyc).*", 5),
    "some_insulin": ("nonnumericrapid.*", 6),
    "insulin": ("(rapidactinginsulin|schnellwirkendesinsulin|insuline.*actionrapide).*(unit|einheit).*", 7),
    "some_food": ("nonnumericfood", 8),
    "carbs": ("(carbohydrates|kohlenhydrate|glucides)gram.*", 9),
    "servings": ("(carbohydrates|kohlenhydrate|glucides)(serving|portion|exchange).*", 10),
    "some_long_acting": ("nonnumericlong.*", 11),
    "long_acting": ("(longactinginsulin|depotinsulin|insuline.*actionlongue).*(unit|einheit).*", 12),
    "notes": ("notes|notizen|remarques", 13),
    "strip": ("stripglucose.*", 14),
    "meal_part": ("(mealinsulin|mahlzeiteninsulin|insulinerepas).*", 16),
    "correction_part": ("(correctioninsulin|korrekturinsulin).*", 17),
    "changed_part": ("userchangeinsulin.*", 18),
}
CALCULATOR_ONLY = "doses that only the calculator's columns hold, which may not have been taken"
SMALLEST_SERVING_G, LARGEST_SERVING_G = 9.5, 15.5  # 10 to 15, and rounding


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    units = [index for index, cell in enumerate(header) if unit_in(cell)]
    has_usual_shape = units[:3] == [4, 5, 14] or (units == [4, 5] and len(header) == 6)
    fields = find_columns(header, COLUMNS, has_usual_shape)
    if fields["time"] is None or fields["type"] is None or fields["glucose"] is None:
        return None
    # The ketone column says mmol/L in every file, so only this heading counts.
    export.set_unit(header[fields["glucose"]])
    return Table(SOURCE, fields, _read, _refuse_shifted)


def _read(export: Export, row: Fields) -> None:
    time, tag = row["time"], f"noted {row['notes'].lower()}"  # a row's copy has its note too
    if row["glucose"]:
        export.add_glucose(time, row["glucose"])
    units = amount(row["insulin"], "insulin")
    export.add(time, Kind.BOLUS, units, tag=tag)
    if grams := amount(row["carbs"], "carbohydrate"):
        export.add(time, Kind.MEAL, grams, tag=tag)
    else:
        export.add_exchanges(time, amount(row["servings"], "servings"), tag)
    if row["long_acting"]:
        export.left_out[LONG_ACTING] += 1
    if not units and re.search("[1-9]", row["meal_part"] + row["correction_part"] + row["changed_part"]):
        export.left_out[CALCULATOR_ONLY] += 1
    elif not (row["glucose"] or row["insulin"] or row["carbs"] or row["servings"] or row["long_acting"]):
        export.left_out[_why_left_out(row)] += 1


def _refuse_shifted(row: Fields) -> None:
    are_whole = row["glucose"].isdecimal() and row["scan"].isdecimal()
    if are_whole and (int(row["glucose"]) <= HIGHEST_MMOL_L or len(row["scan"]) == 1):
        raise BadCell(SHIFTED)
    if row["type"] == "4" or row["some_food"] != "1":  # 1 may be the flag itself, but not in insulin's row
        refuse_split(row["insulin"], row["some_food"])
    refuse_split(row["servings"], row["some_long_acting"])
    if is_split(row["carbs"], row["servings"]):
        serving_g = float(row["carbs"]) / float(row["servings"])
        if serving_g and not SMALLEST_SERVING_G <= serving_g <= LARGEST_SERVING_G:
            raise BadCell(SHIFTED)


def _why_left_out(row: Fields) -> str:
    if row["scan"]:
        return "scans, which repeat the sensor's own record"
    if row["some_insulin"] or row["some_food"] or row["some_long_acting"]:
        return NO_AMOUNT
    return METER_VALUES if row["strip"] else OTHER
