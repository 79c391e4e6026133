"""Times that a spreadsheet has spoilt so that each still reads well, and only the whole file shows it."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from bolusd.daemon.history.events import Kind
from bolusd.daemon.history.formats.tables import BadCell

FEWEST_TELLING_DAYS = 4
STEP_BACK = timedelta(hours=1)  # more than autumn's


class WallTime(NamedTuple):
    time: datetime
    cell: str
    line: int
    kind: Kind


def refuse_swapped_days(rows: Iterable[WallTime], name: str, is_order_given: bool) -> None:
    """A spreadsheet of the other locale converts the days up to 12, as months, and leaves the rest as text."""
    firsts: dict[date, WallTime] = {}
    for row in rows:
        firsts.setdefault(row.time.date(), row)
    days = list(firsts)
    swapped = [date(day.year, day.day, day.month) if day.day <= 12 else day for day in days]
    if swapped == days:
        return
    early, late = ({_spelling(firsts[d].cell) for d in days if (d.day > 12) == side} for side in (0, 1))
    problem = "day and month look swapped in the days up to 12, as by a spreadsheet; use the original export"
    if not late or not early.isdisjoint(late):
        is_spoilt = not is_order_given and _joins_up(days, swapped)
        problem += ", or give --date-order if the dates are right"
    elif any("name" in shape or shape[0] == "year" for shape in early):
        # Only a conversion is likely to have spelt out the order in just these days.
        is_spoilt = not (_is_tighter(days, swapped) or _joins_up(swapped, days))
    else:  # saved in the spreadsheet's own order, the digits are back where they were
        is_spoilt = _is_tighter(swapped, days) or _joins_up(days, swapped)
    if is_spoilt:
        first = next(day for day, other in zip(days, swapped, strict=True) if day != other)
        raise BadCell(problem).at(name, firsts[first].line)


def _spelling(cell: str) -> tuple[str, ...]:
    """The shape of the date: its separators, and where it has a name or a long year."""
    start = re.sub(r"[\sT]*\d\d?:.*", "", cell)
    pieces = re.findall(r"\d+|[^\W\d]+|[-/.]", start)[:5]
    return tuple(
        "name" if p.isalpha() else ("year" if len(p) == 4 else "n") if p.isdigit() else p for p in pieces
    )


def _gaps(days: Sequence[date]) -> int:
    return sum(abs((later - earlier).days) != 1 for earlier, later in pairwise(days))


def _is_tighter(days: Sequence[date], others: Sequence[date]) -> bool:
    return 2 * (max(days) - min(days)) < max(others) - min(others)


def _joins_up(days: Sequence[date], swapped: Sequence[date]) -> bool:
    """Whether swapping makes the days nearly all consecutive, in the file's order or sorted."""
    counts = ((_gaps(days), _gaps(swapped)), (_gaps(sorted(days)), _gaps(sorted(swapped))))
    is_telling = len(days) >= FEWEST_TELLING_DAYS
    return is_telling and any(4 * after < len(days) and 2 * after < before for before, after in counts)


def refuse_folded_days(rows: Iterable[WallTime], name: str) -> None:
    """A 12-hour clock without its AM and PM lays each afternoon over its morning."""
    bare = []
    for row in rows:
        if not re.search(r"(?i)\d\s*[ap]\.?\s?m\.?$", row.cell):
            if not 1 <= row.time.hour <= 12:
                return
            bare.append(row)
    # A file may truly hold only mornings, but not every hour of them for days, nor run backwards in them.
    has_every_hour = len({row.time.hour for row in bare}) == 12 and len({row.time.date() for row in bare}) > 1
    steps = [step for kind in Kind for step in _steps_back([row for row in bare if row.kind is kind])]
    passes_noon = any({one.time.hour, other.time.hour} == {12, 1} for one, other in steps)
    if has_every_hour or passes_noon or len({one.time.date() for one, _ in steps}) > 1:
        problem = "the hours run from 1 to 12 with no AM or PM; save the times with them, or with 24 hours"
        raise BadCell(problem).at(name, (steps[0][1] if steps else bare[0]).line)


def _steps_back(rows: Sequence[WallTime]) -> list[tuple[WallTime, WallTime]]:
    """Neighbouring rows of one day that go against the order of the days, or else of most rows."""
    pairs = list(pairwise(rows))
    by_day = sum((b.time.date() > a.time.date()) - (b.time.date() < a.time.date()) for a, b in pairs)
    by_row = sum((b.time > a.time) - (b.time < a.time) for a, b in pairs)
    direction = -1 if (by_day or by_row) < 0 else 1
    return [
        (a, b)
        for a, b in pairs
        if a.time.date() == b.time.date() and (a.time - b.time) * direction > STEP_BACK
    ]
