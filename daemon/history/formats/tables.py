"""Rows, headings and numbers of a table, however a spreadsheet has saved it."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from math import copysign, isfinite
from typing import IO, NamedTuple, NoReturn

from bolusd.daemon.errors import BadInput
from bolusd.daemon.units import MG_DL, MMOL_L

TABLE_LIMIT_BYTES = 256 * 2**20
LINE_LIMIT = 100_000
LARGEST_NUMBER = 1e12  # as implausible as any larger one, and its sums stay finite
TITLE_ROWS = 50  # how far down a header is looked for
_SWALLOWED_ROW = r"\n.*\d[-/.]\w+[-/.]\d.*\d:\d\d"  # a later line with a date and a time
_MADE_A_DATE = r"\d{4}-\d\d-\d\d( 00:00:00)?|\d\d?[-. ]+[A-Z][a-zä]{2}|[A-Z][a-zä]{2}[- ]\d\d"
SHIFTED = "the cells are shifted; a decimal comma needs quotation marks around its number"

Row = tuple[int, list[str]]  # the line's number, and its trimmed cells


class Rows(NamedTuple):
    """Every row that holds anything."""

    separator: str  # empty for a workbook, whose cells cannot run into each other
    remaining: Iterator[Row]


class BadCell(Exception):
    """What is wrong with a row or record. Whoever knows the file and line adds them."""

    def at(self, name: str, line: int) -> BadInput:
        return BadInput(f"{name}, line {line}: {self}.")


def shown(cell: str) -> str:
    """A cell for a message, unless it could be a name, a birth date or a serial number."""
    harmless = r"[-+<>\d.,\s]{1,5}|[-+]?(nan|inf|infinity|na|n/a|null)|[-\d./ T]*\d:\d[-+\d:., TZAPM]*"
    return repr(cell) if len(cell) < 40 and re.fullmatch(harmless, cell, re.IGNORECASE) else "the value"


def fold(heading: str) -> str:
    """Only the plain letters and digits, so that neither case, spacing nor accents matter."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", heading).lower())


def parse_number(cell: str, what: str, signed: bool = False) -> float:
    """A finite number. No dose or reading is in the thousands, so a comma is a decimal mark."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = float("nan")
    if not isfinite(value) or "_" in cell:
        why = "; a spreadsheet has made it a date, so use the original" * bool(
            re.fullmatch(_MADE_A_DATE, cell)
        )
        raise BadCell(f"{shown(cell)} for {what} is not a finite number{why}")
    if value < 0 and not signed:
        raise BadCell(f"{shown(cell)} for {what} is negative")
    return value if abs(value) < LARGEST_NUMBER else copysign(LARGEST_NUMBER, value)


def amount(cell: str, what: str) -> float:
    return parse_number(cell, what) if cell else 0.0


def unit_in(heading: str) -> str | None:
    folded = fold(heading)
    return MG_DL if "mgdl" in folded else MMOL_L if "mmol" in folded else None


def is_split(whole: str, fraction: str) -> bool:
    """Whether two cells could be one number, parted at its decimal comma."""
    return whole.isdecimal() and fraction.isdecimal() and len(fraction) <= 3 and int(fraction) > 0


def refuse_split(amount: str, neighbour: str) -> None:
    """For a neighbour that holds no number in such a row. A short or padded row shows no other sign."""
    if is_split(amount, neighbour):
        raise BadCell(SHIFTED)


def read_rows(stream: IO[str], name: str) -> Rows:
    return split_lines(_lines(stream, name), name)


def split_lines(lines: Iterator[str], name: str) -> Rows:
    start = list(islice(lines, 2 * TITLE_ROWS))
    separator = _separator(start)
    return Rows(separator, _split(chain(start, lines), separator, name))


def trimmed(cells: Iterable[str]) -> list[str]:
    return ["" if cell == "NA" else cell.strip() for cell in cells]  # R writes NA for nothing


def visible(text: str) -> str:
    return text if text.isascii() else re.sub("[\ufeff\u200b-\u200f\u202a-\u202e\u2066-\u2069]", "", text)


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(re.search(_SWALLOWED_ROW, cell) for cell in cells):
                raise csv.Error
            if len(cells) == 1 and separator in cells[0]:  # saved by a spreadsheet that saw one column
                cells = next(csv.reader(cells, delimiter=separator))
            if any(cells := trimmed(cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise BadCell("a quotation mark is not closed").at(name, line) from None


def has_clock(cells: list[str]) -> bool:
    """Whether a row holds a time of day, as events do. A header holds none, or one for every hour."""
    return 0 < len(re.findall(r"\d:\d\d", " ".join(cells))) < 24


class Alignment:
    """Fits rows to their header, and finds the cells that an unquoted decimal comma has shifted."""

    def __init__(self, name: str, separator: str, width: int, amount_columns: Iterable[int]) -> None:
        self._name, self._separator, self._width = name, separator, width
        self._amount_columns = tuple(amount_columns) if separator == "," else ()
        self._doubtful_lines: dict[int, int] = {}  # by the row's length
        self._harmless_lengths: set[int] = set()

    def fit(self, line: int, cells: list[str]) -> list[str]:
        if len(cells) <= self._width:
            return cells + [""] * (self._width - len(cells))
        if self._separator and any(cells[self._width :]):
            self._refuse(line)
        if any(cells[column].isdigit() and cells[column + 1].isdigit() for column in self._amount_columns):
            self._doubtful_lines.setdefault(len(cells), line)
        else:
            self._harmless_lengths.add(len(cells))
        return cells

    def close(self) -> None:
        """A long row that may hold a split number passes only if other rows show a spare separator."""
        for length, line in self._doubtful_lines.items():
            if length not in self._harmless_lengths:
                self._refuse(line)

    def _refuse(self, line: int) -> NoReturn:
        remedy = "remove the last, or give its column a heading"
        if self._separator == ",":
            remedy += ". A decimal comma needs quotation marks around its number"
        raise BadCell(f"the row has more cells than the header; {remedy}").at(self._name, line)


def _lines(stream: IO[str], name: str) -> Iterator[str]:
    for number, line in enumerate(iter(partial(stream.readline, LINE_LIMIT), ""), start=1):
        if len(line) == LINE_LIMIT:
            raise BadCell(f"the line is over {LINE_LIMIT:,} characters long").at(name, number)
        yield visible(line)


def _separator(lines: list[str]) -> str:
    """Commas come last, as they also turn up in numbers, dates and titles."""
    marked = [line for line in lines if re.search(r"[\t;|,]", line)]
    for separator in "\t;|":
        if 2 * sum(separator in line for line in marked) > len(marked):
            return separator
    return ","
