"""Dexcom Clarity's CSV: one row an event, with the same columns in every language."""

import re
from itertools import pairwise

from bolusd.daemon.history.export import (
    METER_VALUES,
    OTHER,
    Export,
    Kind,
    Table,
    amount,
    find_columns,
    unit_in,
)
from bolusd.daemon.history.tables import BadCell, fold, refuse_split
from bolusd.safety.records import HOUR_S

SOURCE = "Dexcom Clarity"
COLUMNS = {
    "time": ("(timestamp|zeitstempel).*", 1),
    "type": ("eventtype|ereignisart", 2),
    "subtype": ("eventsubtype|ereignisunterart", 3),
    "glucose": ("(glucosevalue|glukosewert).*", 7),
    "insulin": ("(insulinvalue|insulinwert).*", 8),
    "carbs": ("carbvalueg.*|kohlenhwertg.*", 9),
    "duration": ("(duration|dauer).*", 10),
    "transmitter_time": ("transmitter(time|zeit).*", 12),
}
# "Estimated glucose value", as it is abbreviated or spelled out.
_READING = "egv|vge|gge|.*(estim|stimat).*"
_CALIBRATION = ".*([ck]alibr|etalonn|tarat).*"
CLOCK_CHECK_ROWS = 12


def recognise(header: list[str], above: list[str], export: Export) -> Table | None:
    units = [index for index, cell in enumerate(header) if unit_in(cell)]
    fields = find_columns(header, COLUMNS, units == [7, 11] and len(header) in (12, 13, 14))
    if fields["time"] is None or fields["type"] is None or fields["glucose"] is None:
        return None
    export.set_unit(header[fields["glucose"]])
    export.finish = _finish
    return Table(SOURCE, fields, _read)


def _read(export: Export, row: dict[str, str]) -> None:
    time, kind = row["time"], "egv" if row["type"] == "EGV" else fold(row["type"])
    if row["insulin"] and (row["glucose"] or row["carbs"]):
        raise BadCell("two amounts in one row: a row of totals or units, or a decimal comma with no quotes")
    if re.fullmatch(_READING, kind):
        if row["transmitter_time"].isdecimal() and len(export.events) % CLOCK_CHECK_ROWS == 0:
            export.add(time, Kind.MARK, float(row["transmitter_time"]))
        export.add_glucose(time, row["glucose"] or row["subtype"])  # Low and High stand in both
    elif row["insulin"]:
        export.add_injection(time, amount(row["insulin"], "insulin"), row["subtype"])
    elif row["carbs"]:
        refuse_split(row["carbs"], row["duration"])
        export.add(time, Kind.MEAL, amount(row["carbs"], "carbohydrate"))
    elif not (time and row["glucose"]) or re.match("alert|warnung|avis|avvis", kind):
        export.left_out[OTHER] += 1
    elif re.fullmatch(_CALIBRATION, kind) or not row["transmitter_time"]:
        export.left_out[METER_VALUES] += 1
    else:  # in any language, only a sensor's reading has a transmitter time
        export.add_glucose(time, row["glucose"])


def _finish(export: Export) -> None:
    """The transmitter counts seconds whatever the phone's clock does. A new one starts days lower."""
    starts_s = [event.time_s - event.value for event in export.events if event.kind is Kind.MARK]
    if any(0.4 < abs(later - earlier) / HOUR_S < 13 for earlier, later in pairwise(starts_s)):
        export.notes[
            "files whose clock jumps, from travel or a wrong --timezone; rows are taken as dated"
        ] += 1
    export.events = [event for event in export.events if event.kind is not Kind.MARK]
