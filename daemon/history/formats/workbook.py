"""The sheets of an .xlsx workbook, as the rows that a CSV file of each would have."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from importlib import import_module
from itertools import chain, islice
from typing import IO, Any

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.formats.tables import TITLE_ROWS, Row, Rows, split_lines, trimmed, visible

SHEET_ROW_LIMIT = 2**20  # a spreadsheet's own
COLUMNS_READ = 256
HALF_SECOND = timedelta(seconds=0.5)


class NeedsExtra(Failure):
    """The library that reads workbooks is not installed."""


def read_sheets(stream: IO[bytes], name: str) -> Iterator[tuple[str, Rows]]:
    """Each sheet with its name for messages. Titles may name the person, so sheets go by number."""
    try:
        import_module("defusedxml")  # with it, openpyxl refuses XML that expands as it is read
        from openpyxl import load_workbook
    except ImportError:
        advice = "install bolusd with the extra `xlsx`, or save each sheet as CSV"
        raise NeedsExtra(f"{name} is a workbook, and reading one needs openpyxl: {advice}.") from None
    with _or_damaged(name):
        book = load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        # Only a program can hide a sheet so deeply, and it keeps its own messages there.
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state != "veryHidden"]
        for number, sheet in enumerate(sheets, start=1):
            sheet_name = f"{name}, sheet {number}" if len(sheets) > 1 else name
            yield sheet_name, _as_saved(_rows(sheet, sheet_name), sheet_name)


@contextmanager
def _or_damaged(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and charts
            yield
    except MemoryError:
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise BadInput(f"{name} cannot be read: the workbook is damaged. Save it again, or as CSV.") from None


def _rows(sheet: Any, name: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare too few rows, which would cut the sheet short
    numbered = enumerate(sheet.iter_rows(values_only=True), start=1)
    while True:
        with _or_damaged(name):
            batch = [(line, trimmed(map(_text, row[:COLUMNS_READ]))) for line, row in islice(numbered, 1000)]
        if not batch:
            return
        if batch[-1][0] > SHEET_ROW_LIMIT:
            raise BadInput(f"{name} is too large: the limit is {SHEET_ROW_LIMIT:,} rows.")
        yield from (row for row in batch if any(row[1]))


def _text(value: object) -> str:
    """A workbook holds a time as a fraction of a day, so 08:00 may come back as 07:59:59.999."""
    match value:
        case None:
            return ""
        case datetime():
            return f"{value + HALF_SECOND:%Y-%m-%d %H:%M:%S}"
        case time():
            return _text(datetime.combine(datetime.min, value) - datetime.min)
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        case float():
            return f"{value:.15g}"
    return visible(str(value))


def _as_saved(rows: Iterator[Row], name: str) -> Rows:
    """A spreadsheet that expected another separator holds each line in one cell, or cut at its commas."""
    start = list(islice(rows, 2 * TITLE_ROWS))
    unsplit = sum(
        len(re.findall("[;\t]", "".join(cells))) > 1 or (cells[0].count(",") > 1 and not any(cells[1:]))
        for _, cells in start
    )
    if 2 * unsplit > len(start):
        return split_lines(_joined(chain(start, rows)), name)
    return Rows("", chain(start, rows))


def _joined(rows: Iterable[Row]) -> Iterator[str]:
    last_line = 0
    for line, cells in rows:
        yield from ["\n"] * (line - last_line - 1)  # so that messages name the sheet's own row
        yield ",".join(cells).rstrip(",") + "\n"
        last_line = line
