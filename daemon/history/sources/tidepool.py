"""Tidepool's JSON, a list of records of every type, and its workbook, which has a sheet for each type."""

from statistics import median

from bolusd.daemon.history.events import (
    METER_VALUES,
    NO_AMOUNT,
    OTHER,
    Export,
    Kind,
    Order,
)
from bolusd.daemon.history.formats.json_records import Record, as_record, as_records, number_of, text_of
from bolusd.daemon.history.formats.tables import (
    BadCell,
    amount,
    fold,
    unit_in,
)
from bolusd.daemon.history.sources.columns import Fields, Table, left_out
from bolusd.daemon.history.sources.json_times import instant
from bolusd.daemon.units import MG_DL, MG_DL_PER_MMOL_L, MMOL_L
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL

SOURCE = "Tidepool"
CUT_SHORT = "exports that Tidepool says it cut short; export a shorter period"
# The workbook's headings are the JSON's keys in words, but for these.
_KEYS = {
    "zulutime": "time",
    "tidepooldatatype": "type",
    "tidepoolwizardtype": "type",
    "durationmins": "minutes",
    "dosetotal": "dose.total",
    "formulationsimple": "formulation.simple",
}
UPLOADER_EXCHANGE_G = 15  # what its uploader multiplies the exchanges of older Medtronic pumps by


def read(export: Export, record: Record) -> bool:
    """False if the record is not Tidepool's."""
    kind = text_of(record, "type").lower()
    if "exporterror" in record:
        export.notes[CUT_SHORT] += 1
    is_known = "time" in record or "devicetime" in record or kind in _READERS
    if (
        not kind
        or not is_known
        or kind in ("sgv", "mbg", "cal")
        or record.keys() & {"created_at", "eventtype"}
    ):
        return False
    export.source, export.finish = SOURCE, _finish
    if kind in _READERS and not (record.get("deletedtime") or record.get("archivedtime")):
        _READERS[kind](export, record, instant(export, record, ("time", "devicetime"), "timezoneoffset"))
    else:
        export.left_out[METER_VALUES if kind == "smbg" else OTHER] += 1
    return True


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    if header[0].startswith("Due to the size of your export, Tidepool"):
        export.notes[CUT_SHORT] += 1
        return left_out(SOURCE, OTHER)
    fields = {_KEYS.get(fold(heading), fold(heading)): column for column, heading in enumerate(header)}
    return Table(SOURCE, fields, _read_row) if "type" in fields and "zulutime" in map(fold, header) else None


def _read_row(export: Export, row: Fields) -> None:
    record: Record = {key: cell for key, cell in row.items() if cell}
    if row["time"] and not row["time"].upper().endswith("Z"):
        record["time"] += "Z"
    if "minutes" in record:
        record["duration"] = 60_000 * amount(row["minutes"], "the duration")
    if not read(export, record):
        export.left_out[OTHER] += 1


def _inner(record: Record, key: str) -> Record:
    """The web export flattens some objects into keys such as `dose.total`."""
    flat = {name.partition(".")[2]: value for name, value in record.items() if name.startswith(f"{key}.")}
    return as_record(record.get(key)) or flat


def _read_glucose(export: Export, record: Record, time: str | float) -> None:
    value, unit = number_of(record, "value"), unit_in(text_of(record, "units")) or export.options.glucose_unit
    if unit is None:
        raise BadCell("the reading has no unit; give --glucose-unit")
    notes = as_records(record.get("annotations"))
    beyond = [text_of(note, "value").lower() for note in notes if note.get("code") == "bg/out-of-range"]
    export.unit = export.unit or unit
    if "low" in beyond or "high" in beyond:
        export.add(time, Kind.MARKER, LOW_MARKER_MG_DL if "low" in beyond else HIGH_MARKER_MG_DL)
    elif not value:
        export.left_out["readings with no value"] += 1
    else:  # each record has its own unit, and the file's is that of the first
        factor = {(MMOL_L, MG_DL): MG_DL_PER_MMOL_L, (MG_DL, MMOL_L): 1 / MG_DL_PER_MMOL_L}
        export.add(time, Kind.GLUCOSE, value * factor.get((unit, export.unit), 1))


def _order(bolus: Record, g_per_u: float = 0) -> Order:
    normal_u, extended_u = number_of(bolus, "normal") or 0, number_of(bolus, "extended") or 0
    asked_u = (number_of(bolus, "expectednormal") or normal_u) + (
        number_of(bolus, "expectedextended") or extended_u
    )
    return Order.of(normal_u + extended_u, asked_u, g_per_u)


def _read_bolus(export: Export, record: Record, time: str | float) -> None:
    order = _order(record)
    export.add(time, Kind.BOLUS, order.given_u, order=order)


def _read_wizard(export: Export, record: Record, time: str | float) -> None:
    carbs, bolus = number_of(record, "carbinput") or 0, as_record(record.get("bolus"))
    if text_of(record, "carbunits").lower() != "exchanges":
        export.add(time, Kind.MEAL, carbs, order=_order(bolus, number_of(record, "insulincarbratio") or 0))
    else:
        is_medtronic = text_of(record, "deviceid").startswith("MedT-")
        is_converted = is_medtronic and "deconverted" not in text_of(record, "annotations")
        export.add_exchanges(
            time, carbs / UPLOADER_EXCHANGE_G if is_converted else carbs, order=_order(bolus)
        )
    # Where the bolus is also a record of its own, the two merge.
    _read_bolus(export, bolus, instant(export, bolus, ("time",)) if bolus.get("time") else time)


def _read_food(export: Export, record: Record, time: str | float) -> None:
    carbohydrate = _inner(_inner(record, "nutrition"), "carbohydrate")
    net = number_of(carbohydrate, "net") or number_of(carbohydrate, "total") or 0
    name = text_of(record, "name").lower()
    if not net:
        export.left_out[NO_AMOUNT] += 1
    elif text_of(carbohydrate, "units").lower() == "exchanges":
        export.add_exchanges(time, net, name)
    else:
        export.add(time, Kind.MEAL, net, tag=name)


def _read_injection(export: Export, record: Record, time: str | float) -> None:
    simple = _inner(_inner(record, "formulation"), "simple")
    units = number_of(_inner(record, "dose"), "total") or 0
    if not units:
        export.left_out[NO_AMOUNT] += 1
    export.add_injection(time, units, text_of(simple, "actingtype") or text_of(simple, "brand"))


def _read_basal(export: Export, record: Record, time: str | float) -> None:
    rate, duration_ms = number_of(record, "rate"), number_of(record, "duration")
    if duration_ms and (rate is not None or text_of(record, "deliverytype").lower() == "suspend"):
        is_automatic = text_of(record, "deliverytype").lower() == "automated"
        export.add(time, Kind.AUTOMATIC if is_automatic else Kind.TEMP, rate or 0, duration_ms / 1000)
    else:
        export.left_out["basal rows with no rate or no duration"] += 1


def _finish(export: Export) -> None:
    """Durations that would be a second or less as milliseconds are minutes."""
    durations_s = [event.duration_s for event in export.events if event.kind in (Kind.TEMP, Kind.AUTOMATIC)]
    if durations_s and median(durations_s) < 1.5:
        export.events = [event._replace(duration_s=event.duration_s * 60_000) for event in export.events]


_READERS = {
    "cbg": _read_glucose,
    "bolus": _read_bolus,
    "wizard": _read_wizard,
    "food": _read_food,
    "insulin": _read_injection,
    "basal": _read_basal,
}
