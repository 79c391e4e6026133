"""A small CSV table by the names of its columns, however a spreadsheet has saved it."""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats.tables import TITLE_ROWS, Alignment, BadCell, fold, read_rows
from bolusd.daemon.history.text import decoded, open_file

MAX_BYTES = 2**20

Record = dict[str, str]


def read_table(
    path: Path, needed: Sequence[str], known: Sequence[str], may_have_others: bool = False
) -> Iterator[tuple[int, Record]]:
    """Each row's line, and its cells in the `known` columns that the table has."""
    name, by_fold = str(path), {fold(column): column for column in known}
    with open_file(path, MAX_BYTES) as stream:
        separator, rows = read_rows(decoded(stream, name), name)
        first_line = None
        for line, header in islice(rows, TITLE_ROWS):
            first_line = first_line or line
            columns = [by_fold.get(fold(heading)) for heading in header]
            if len(set(columns) - {None}) > 1:
                break
        else:
            if first_line is None:
                raise BadInput(f"{path} is empty.")
            raise BadCell(f"a header with the columns {', '.join(needed)} is missing").at(name, first_line)
        try:
            _check_header(header, columns, needed, known, may_have_others)
        except BadCell as error:
            raise error.at(name, line) from None
        alignment = Alignment(name, separator, len(header), range(len(header)))
        for line, cells in rows:
            if cells != header and not cells[0].startswith(("#", "```")):
                fitted = zip(columns, alignment.fit(line, cells), strict=False)
                yield line, {column: cell for column, cell in fitted if column}
        alignment.close()


def _check_header(
    header: Sequence[str],
    columns: Sequence[str | None],
    needed: Sequence[str],
    known: Sequence[str],
    may_have_others: bool,
) -> None:
    if missing := [column for column in needed if column not in columns]:
        raise BadCell(f"the column {missing[0]} is missing")
    absent = [column for column in known if column not in columns]
    for heading, column in zip(header, columns, strict=True):
        if column and columns.count(column) > 1:
            raise BadCell(f"the column {column} stands twice")
        # A misspelt column would otherwise be dropped in silence.
        if not column and not may_have_others and (near := get_close_matches(heading.lower(), absent, 1)):
            raise BadCell(f"the column {heading!r:.40} is not known, and may be meant for {near[0]}")
