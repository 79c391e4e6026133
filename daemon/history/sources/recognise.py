"""Tells from a file's content which source wrote it, and feeds it to that source's reader."""

import re
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, TypeVar

from bolusd.daemon.history import history_file
from bolusd.daemon.history.events import HISTORY, OTHER, Event, Export, Kind, Options
from bolusd.daemon.history.formats.inputs import Input
from bolusd.daemon.history.formats.json_records import read_records
from bolusd.daemon.history.formats.tables import (
    TABLE_LIMIT_BYTES,
    TITLE_ROWS,
    Alignment,
    BadCell,
    Row,
    Rows,
    has_clock,
    read_rows,
)
from bolusd.daemon.history.formats.workbook import read_sheets
from bolusd.daemon.history.sources import carelink, clarity, glooko, libreview, nightscout, tandem, tidepool
from bolusd.daemon.history.sources.columns import Table
from bolusd.daemon.history.text import check_size, decoded, encoding_of
from bolusd.daemon.units import MG_DL

ROW_LIMIT = 5_000_000
PROGRESS_ROWS = 100_000
AMOUNT_FIELDS = ("glucose", "insulin", "carbs", "servings", "rate")

_RECOGNISERS = (
    clarity.recognise,
    libreview.recognise,
    carelink.recognise,
    tandem.recognise,
    glooko.recognise,
    tidepool.recognise,
)
_Content = TypeVar("_Content")


def read_input(file: Input, options: Options) -> list[Export]:
    """What the file says, or each sheet of a workbook. `source` is empty where that is of no known kind."""
    exports = []
    try:
        if file.is_workbook:
            for name, rows in read_sheets(file.stream, file.name):
                exports.append(Export(name, options))
                _read_tables(rows, file, exports[-1])
        else:
            exports.append(Export(file.name, options))
            _read_text(file, exports[-1])
    except BadCell as error:
        raise error.at(exports[-1].name, exports[-1].line) from None
    return exports


def _read_text(file: Input, export: Export) -> None:
    is_text = encoding_of(file.stream.read(1024)) is not None
    file.stream.seek(0)
    if not is_text and not file.was_named:
        return
    text = decoded(file.stream, file.name)
    is_json = re.match(r'[\s\ufeff]*(\[\s*([\[\]{]|$)|\{\s*["}])', text.read(1024))
    text.seek(0)
    if is_json:
        _read_json(text, file, export)
    else:
        check_size(file.name, file.size_bytes, TABLE_LIMIT_BYTES)
        _read_tables(read_rows(text, file.name), file, export)


def _counted(
    rows: Iterable[tuple[int, _Content]], file: Input, export: Export
) -> Iterator[tuple[int, _Content]]:
    for count, row in enumerate(rows, start=1):
        export.line = row[0]
        if count % PROGRESS_ROWS == 0:
            if count >= ROW_LIMIT:
                raise BadCell(f"the file is too large: the limit is {ROW_LIMIT:,} rows")
            done = file.stream.tell() / file.size_bytes
            print(f"Reading {export.source or 'a file'}: {count:,} rows, {done:.0%}", file=sys.stderr)
        yield row


def _read_json(text: IO[str], file: Input, export: Export) -> None:
    count = 0
    for count, (_, record) in enumerate(_counted(read_records(text, file.name), file, export), start=1):
        try:
            is_known = tidepool.read(export, record) or nightscout.read(export, record)
        except BadCell as error:
            raise BadCell(f"in record {count}, {error}") from None
        if not is_known:
            export.left_out[OTHER] += 1
            if count > TITLE_ROWS and not export.source:
                return
    if not count:
        export.source = "empty list"


def _read_tables(rows: Rows, file: Input, export: Export) -> None:
    rows = rows._replace(remaining=_counted(rows.remaining, file, export))
    export.has_commas = rows.separator == ","
    above: list[str] = []
    for line, header in islice(rows.remaining, TITLE_ROWS):
        if history_file.is_header(header):
            _read_history((line, header), rows, export)
            return
        if table := _table_under(header, above, export):
            break
        above = header
    else:
        return
    section: tuple[Table, list[str]] | None = (table, header)
    while section:
        section = _read_section(*section, rows, export)


def _table_under(header: list[str], above: list[str], export: Export) -> Table | None:
    if header[0][:1].isdigit() or has_clock(header):
        return None
    header = list(header)
    while not header[-1]:
        header.pop()
    for recognise in _RECOGNISERS:
        if table := recognise(header, above, export):
            if export.source not in ("", table.source):
                raise BadCell("another source's table starts here; import them as two files")
            export.source = table.source
            return table
    return None


def _read_section(
    table: Table, header: list[str], rows: Rows, export: Export
) -> tuple[Table, list[str]] | None:
    """Read up to the next header, and return that."""
    present = [(name, column) for name, column in table.fields.items() if column is not None]
    amounts = (column for name, column in present if name in AMOUNT_FIELDS)
    alignment = Alignment(export.name, rows.separator, len(header) + table.spare_cells, amounts)
    headed = max(column for column, heading in enumerate(header, start=1) if heading) + table.spare_cells
    row, above, section = dict.fromkeys(table.fields, ""), header, None
    for line, cells in rows.remaining:
        if following := _table_under(cells, above, export):
            section = following, cells
            break
        above, cells = cells, alignment.fit(line, cells) if present else cells
        for name, column in present:
            row[name] = cells[column]
        row["unheaded"] = "".join(cells[headed:])
        if export.has_commas and table.refuse_shifted:
            table.refuse_shifted(row)
        table.read(export, row)
    alignment.close()
    return section


def _read_history(header: Row, rows: Rows, export: Export) -> None:
    export.source, export.unit = HISTORY, MG_DL
    export.has_more_columns = sum(map(bool, header[1])) > len(history_file.COLUMNS)
    options = export.options
    history = history_file.parse_history(header, rows, export.name, options.until_s, options.date_order)
    export.events += (Event(reading.time_s, Kind.GLUCOSE, reading.mg_dl) for reading in history.readings)
    export.events += (Event(dose.time_s, Kind.BOLUS, dose.units) for dose in history.boluses)
    export.events += (Event(meal.time_s, Kind.MEAL, meal.carbs_g or 0) for meal in history.meals)
    export.events += (Event(rate.time_s, Kind.RATE, rate.u_per_h) for rate in history.basal)
    export.events.sort(key=lambda event: event.time_s)
    export.utc_offsets = [(event.time_s, history.utc_offset_s(event.time_s)) for event in export.events]
