"""Dexcom Clarity's CSV: one row an event, with the same columns in every language."""

import re
from itertools import pairwise

from bolusd.daemon.history.events import (
    HIGHEST_MMOL_L,
    METER_VALUES,
    OTHER,
    Export,
    Kind,
)
from bolusd.daemon.history.formats.tables import (
    SHIFTED,
    BadCell,
    amount,
    fold,
    refuse_split,
    unit_in,
)
from bolusd.daemon.history.sources.columns import Fields, Table, find_columns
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
    return Table(SOURCE, fields, _read, _refuse_shifted)


def _refuse_shifted(row: Fields) -> None:
    if not (row["insulin"] or row["carbs"]):
        return
    if row["glucose"].isdecimal() and int(row["glucose"]) <= HIGHEST_MMOL_L and row["insulin"].isdecimal():
        raise BadCell(SHIFTED)
    if row["insulin"].isdecimal() and row["carbs"].isdecimal() and row["type"].lower().startswith("insulin"):
        raise BadCell(SHIFTED)
    refuse_split(row["carbs"], row["duration"])


def _read(export: Export, row: Fields) -> None:
    """Clarity writes one amount to a row, but people add their doses and meals beside a reading."""
    time, kind = row["time"], "egv" if row["type"] == "EGV" else fold(row["type"])
    is_reading = kind == "egv" or re.fullmatch(_READING, kind)
    if row["insulin"] or row["carbs"]:
        if not time:
            raise BadCell("the time is missing; if this is a row of totals or units, remove it")
        export.add_injection(time, amount(row["insulin"], "insulin"), "" if is_reading else row["subtype"])
        export.add(time, Kind.MEAL, amount(row["carbs"], "carbohydrate"))
    if is_reading:
        if row["transmitter_time"].isdecimal() and len(export.events) % CLOCK_CHECK_ROWS == 0:
            export.add(time, Kind.MARK, float(row["transmitter_time"]))
        export.add_glucose(time, row["glucose"] or row["subtype"])  # Low and High stand in both
    elif not (time and row["glucose"]) or re.match("alert|warnung|avis|avvis", kind):
        if not (row["insulin"] or row["carbs"]):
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
