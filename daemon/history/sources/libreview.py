"""LibreView's CSV: one row a record, with the same columns in every language."""

from bolusd.daemon.history.export import (
    LONG_ACTING,
    METER_VALUES,
    NO_AMOUNT,
    OTHER,
    Export,
    Kind,
    Table,
    amount,
    find_columns,
    unit_in,
)
from bolusd.daemon.history.tables import BadCell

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
    "long_acting": ("(longactinginsulin|depotinsulin|insuline.*actionlongue).*(unit|einheit).*", 12),
    "strip": ("stripglucose.*", 14),
}


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    units = [index for index, cell in enumerate(header) if unit_in(cell)]
    has_usual_shape = units[:3] == [4, 5, 14] or (units == [4, 5] and len(header) == 6)
    fields = find_columns(header, COLUMNS, has_usual_shape)
    if fields["time"] is None or fields["type"] is None or fields["glucose"] is None:
        return None
    # The ketone column says mmol/L in every file, so only this heading counts.
    export.set_unit(header[fields["glucose"]])
    return Table(SOURCE, fields, _read)


def _read(export: Export, row: dict[str, str]) -> None:
    time = row["time"]
    if row["glucose"]:
        if row["scan"] or amount(row["type"], "the record type") != 0:
            raise BadCell("the cells are shifted; a decimal comma needs quotation marks around its number")
        export.add_glucose(time, row["glucose"])
    export.add(time, Kind.BOLUS, amount(row["insulin"], "insulin"))
    if grams := amount(row["carbs"], "carbohydrate"):
        export.add(time, Kind.MEAL, grams)
    else:
        export.add_exchanges(time, amount(row["servings"], "servings"))
    if row["long_acting"]:
        export.left_out[LONG_ACTING] += 1
    elif not (row["glucose"] or row["insulin"] or row["carbs"] or row["servings"]):
        export.left_out[_why_left_out(row)] += 1


def _why_left_out(row: dict[str, str]) -> str:
    if row["scan"]:
        return "scans, which repeat the sensor's own record"
    if row["some_insulin"] or row["some_food"]:
        return NO_AMOUNT
    return METER_VALUES if row["strip"] else OTHER
