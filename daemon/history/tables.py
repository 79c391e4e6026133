"""Rows, headings and numbers of a table, however a spreadsheet has saved it."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import IO

from bolusd.daemon.errors import BadInput

TABLE_LIMIT_BYTES = 256 * 2**20
LINE_LIMIT = 100_000
TITLE_ROWS = 50  # how far down a header is looked for

Row = tuple[int, list[str]]  # the line's number, and its trimmed cells


class BadCell(Exception):
    """What is wrong with a row or record. Whoever knows the file and line adds them."""

    def at(self, name: str, line: int) -> BadInput:
        return BadInput(f"{name}, line {line}: {self}.")


def shown(cell: str) -> str:
    """A cell for a message, unless it could be a name, a birth date or a serial number."""
    harmless = r"[-+<>\d.,\s]{1,6}|[-+]?(nan|inf|infinity|na|n/a|null)|[-\d./ T]*\d:\d[-+\d:., TZAPM]*"
    return repr(cell) if len(cell) < 40 and re.fullmatch(harmless, cell, re.IGNORECASE) else "the value"


def fold(heading: str) -> str:
    """Only the plain letters and digits, so that neither case, spacing nor code page matters."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFC", heading).lower())


def parse_number(cell: str, what: str) -> float:
    """A finite number, zero or more. No dose or reading is in the thousands, so a comma is a decimal mark."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = float("nan")
    if 0 <= value < float("inf") and "_" not in cell:
        return value
    raise BadCell(f"{shown(cell)} for {what} is {'negative' if value < 0 else 'not a finite number'}")


def read_rows(stream: IO[str], name: str) -> Iterator[Row]:
    """Every row that holds anything."""
    lines = _lines(stream, name)
    start = list(islice(lines, 2 * TITLE_ROWS))
    separator = _separator(start)
    reader = csv.reader(chain(start, lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(re.search(r"\n.*\d:\d\d.*[,;\t|]", cell) for cell in cells):
                raise csv.Error
            if len(cells) == 1 and separator in cells[0]:  # saved by a spreadsheet that saw one column
                cells = next(csv.reader(cells, delimiter=separator))
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise BadCell("a quotation mark is not closed").at(name, line) from None


def aligned(rows: Iterable[Row], width: int, name: str) -> Iterator[Row]:
    """Rows padded to the header's width. Longer ones have shifted cells, unless all end in a spare separator."""
    first_long, widths = 0, set()
    for line, cells in rows:
        if len(cells) >= width:
            widths.add(len(cells))
            if len(cells) > width:
                first_long = first_long if first_long and len(cells) < max(widths) else line
            if len(widths) > 1 or any(cells[width:]):
                problem = "more cells than the header has; a decimal comma needs quotation marks around it"
                raise BadCell(problem).at(name, first_long)
        yield line, cells + [""] * (width - len(cells))


def _lines(stream: IO[str], name: str) -> Iterator[str]:
    for number, line in enumerate(iter(partial(stream.readline, LINE_LIMIT), ""), start=1):
        if len(line) == LINE_LIMIT:
            raise BadCell(f"the line is over {LINE_LIMIT:,} characters long").at(name, number)
        yield line if line.isascii() else re.sub("[\ufeff\u200b-\u200f\u202a-\u202e\u2066-\u2069]", "", line)


def _separator(lines: list[str]) -> str:
    """Commas come last, as they also turn up in numbers, dates and titles."""
    marked = [line for line in lines if re.search(r"[\t;|,]", line)]
    for separator in "\t;|":
        if 2 * sum(separator in line for line in marked) > len(marked):
            return separator
    return ","
