"""CSV files that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

from bolusd.daemon.history.history_file import HEADER, history_lines, write_history
from bolusd.daemon.history.records import History
from bolusd.daemon.history.text import write_text

FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_table(columns: Sequence[str], rows: Iterable[Mapping[str, object]], path: Path) -> None:
    lines = (_line([row.get(column) for column in columns]) + "\r\n" for row in rows)
    write_text(
        path, ["\ufeff" + ",".join(columns) + "\r\n", *lines]
    )  # without the mark, Excel misreads UTF-8


def write_history_of(participant: str | None, history: History, path: Path) -> None:
    """The code is a further column, which readers of a history ignore."""
    if participant is None:
        return write_history(history, path)
    code = _line([participant])
    rows = (f"{line.rstrip()},{code}\n" for line in islice(history_lines(history), 1, None))
    return write_text(path, chain([f"{HEADER},participant\n"], rows))


def _line(values: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="").writerow(map(_as_text, values))
    return text.getvalue()


def _as_text(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a cell, also one that it splits off at a semicolon."""
    if not isinstance(value, str):
        return value
    parts = value.split(";")
    return ";".join(
        f"'{part}" if part.lstrip(' "\t\r\n').startswith(FORMULA_STARTS) else part for part in parts
    )
