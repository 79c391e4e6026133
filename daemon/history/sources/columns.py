"""How a source describes one of its tables, and finds that table's columns in any language."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from bolusd.daemon.history.events import Export
from bolusd.daemon.history.formats.tables import BadCell, fold

Fields = dict[str, str]  # a row's cells by name, empty where there is no such column


class Table(NamedTuple):
    """Each row also has the field `unheaded`, which joins the cells past the last heading."""

    source: str
    fields: Mapping[str, int | None]
    read: Callable[[Export, Fields], None]
    refuse_shifted: Callable[[Fields], None] | None = None  # called only where commas part the cells
    spare_cells: int = 0  # that rows may have beyond the header


def find_columns(
    header: list[str], columns: Mapping[str, tuple[str, int]], has_usual_shape: bool = False
) -> dict[str, int | None]:
    """Find each field by its heading's pattern or, in a language we do not know, by its usual position."""
    headings = [fold(cell) for cell in header]
    found: dict[str, int | None] = {}
    for name, (pattern, _) in columns.items():
        matches = [index for index, heading in enumerate(headings) if re.fullmatch(pattern, heading)]
        if len({headings[index] for index in matches}) < len(matches):
            raise BadCell(f"the header has the column for {name} twice")
        found[name] = matches[0] if matches else None
    if has_usual_shape and all(found[name] in (None, usual) for name, (_, usual) in columns.items()):
        return {name: usual if 0 <= usual < len(header) else None for name, (_, usual) in columns.items()}
    return found


def says_grams(heading: str) -> bool:
    return re.search(r"gram|\bg\b", heading, re.IGNORECASE) is not None


def stated_ratio(cell: str) -> float:
    """Grams to a unit, or 0. It is only a clue, so a cell that holds something else is no fault."""
    return float(cell.replace(",", ".")) if re.fullmatch(r"[0-9]{1,3}([.,][0-9]+)?", cell) else 0.0


def left_out(source: str, reason: str) -> Table:
    """A table that is known, and holds nothing for a history."""
    return Table(source, {}, lambda export, row: export.left_out.update([reason]))
