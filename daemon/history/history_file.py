"""The history format, version 1. Its header is its version: a later format will have other headings."""

from collections.abc import Iterator
from itertools import islice
from math import inf
from operator import itemgetter
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.clocks.dates import parse_times
from bolusd.daemon.history.formats.tables import (
    TABLE_LIMIT_BYTES,
    TITLE_ROWS,
    Alignment,
    BadCell,
    Row,
    Rows,
    fold,
    parse_number,
    read_rows,
    shown,
)
from bolusd.daemon.history.records import History
from bolusd.daemon.history.text import decoded, open_file, write_text
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL, BasalRate, Dose, Meal, Reading

COLUMNS = ("time", "glucose_mg_dl", "bolus_u", "carbs_g", "basal_u_per_h")
HEADER = ",".join(COLUMNS)

_HEADINGS = [fold(column) for column in COLUMNS]
_MARKERS = {"low": LOW_MARKER_MG_DL, "high": HIGH_MARKER_MG_DL}


def read_history(path: Path, until_s: float = inf) -> History:
    """The file's events up to and including `until_s`. The values of later rows are not looked at."""
    with open_file(path, TABLE_LIMIT_BYTES) as stream:
        rows = read_rows(decoded(stream, str(path)), str(path))
        for row in islice(rows.remaining, TITLE_ROWS):
            if is_header(row[1]):
                return parse_history(row, rows, str(path), until_s)
    raise BadInput(f"{path} lacks a history's header, {HEADER}. For a vendor's export, use `bolusd import`.")


def is_header(cells: list[str]) -> bool:
    return len(set(map(fold, cells)).intersection(_HEADINGS)) > 1


def parse_history(
    header: Row, rows: Rows, name: str, until_s: float = inf, date_order: str | None = None
) -> History:
    positions = _positions(header, name)
    pick, alignment = itemgetter(*positions), Alignment(name, rows.separator, len(header[1]), positions[1:])
    lines, table = [], []
    for line, cells in rows.remaining:
        if cells != header[1]:  # a second header is where two files were joined
            lines.append(line)
            table.append(cells)
    stamps = [cells[positions[0]] if positions[0] < len(cells) else "" for cells in table]
    times = parse_times(stamps, lines, name, date_order)
    events = []
    for line, stamp, time, cells in zip(lines, stamps, times, table, strict=True):
        offset = time.utcoffset()
        if offset is None:
            raise BadCell(f"{shown(stamp)} lacks an offset from UTC, such as +01:00").at(name, line)
        if (time_s := time.timestamp()) <= until_s:
            events.append((time_s, int(offset.total_seconds()), pick(alignment.fit(line, cells)), line))
    del table
    alignment.close()
    events.sort()  # by the cells too, so that the order of the rows cannot matter
    return _history(events, name)


def _positions(header: Row, name: str) -> list[int]:
    line, headings = header[0], [fold(cell) for cell in header[1]]
    for column, heading in zip(COLUMNS, _HEADINGS, strict=True):
        if headings.count(heading) != 1:
            problem = "repeats" if heading in headings else "lacks"
            raise BadCell(f"the header {problem} {column}; it should be {HEADER}").at(name, line)
    return [headings.index(heading) for heading in _HEADINGS]


def _history(events: list[tuple[float, int, tuple[str, ...], int]], name: str) -> History:
    readings, boluses, meals, basal = [], [], [], []
    offsets: list[tuple[float, int]] = []
    for time_s, offset_s, (_, glucose, bolus, carbs, rate), line in events:
        if not offsets or offsets[-1][1] != offset_s:
            offsets.append((time_s, offset_s))
        try:
            if glucose:
                mg_dl = _MARKERS.get(glucose.lower()) or parse_number(glucose, "glucose_mg_dl", signed=True)
                readings.append(Reading(time_s, mg_dl))
            if bolus and (units := parse_number(bolus, "bolus_u", signed=True)):
                boluses.append(Dose(time_s, units))
            if carbs and (carbs_g := parse_number(carbs, "carbs_g", signed=True)):
                meals.append(Meal(time_s, carbs_g))
            if rate:
                basal.append(BasalRate(time_s, parse_number(rate, "basal_u_per_h")))
        except BadCell as error:
            raise error.at(name, line) from None
    return History(tuple(readings), tuple(boluses), tuple(meals), tuple(basal), tuple(offsets))


def write_history(history: History, path: Path) -> None:
    """The format has no durations and no uncounted meals: a dose stands whole at its start."""
    write_text(path, history_lines(history))


def local_time(history: History, time_s: float) -> str:
    return history.local_time(time_s).isoformat()


def history_lines(history: History) -> Iterator[str]:
    events = [(reading.time_s, 0, reading.mg_dl) for reading in history.readings]
    events += [(dose.time_s, 1, dose.units) for dose in history.boluses]
    events += [(meal.time_s, 2, meal.carbs_g) for meal in history.meals if meal.carbs_g is not None]
    events += [(rate.time_s, 3, rate.u_per_h) for rate in history.basal]
    yield HEADER + "\n"
    for time_s, column, value in sorted(events):
        cells = [""] * 4
        cells[column] = f"{value:.4f}".rstrip("0").rstrip(".")
        yield f"{local_time(history, time_s)},{','.join(cells)}\n"
