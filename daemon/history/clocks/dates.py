"""Dates and times in their many spellings. The order of day and month is settled once for a whole file."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time
from itertools import pairwise

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats.tables import BadCell, shown

ORDERS = ("dmy", "mdy", "ymd")
YEARS = range(1971, 2200)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = (
    r"(?ix) (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<date> \w{1,9} [-/.\s]+ \w{1,9}? [-/.,\s]+ \d{1,4} ) \.? (?:[T,\s_]+|\sat\s)"
    r"(?P<hour>\d\d?) [:.] (?P<minute>\d\d) (?: [:.] (?P<second>\d\d) (?P<fraction>[.,]\d+)? )?"
    r"\s* (?: (?P<half>[ap]) \.?\s?m\.? )?"
    r"\s* (?P<utc>z|utc|gmt)? (?P<offset>[-+]\d\d(?::?\d\d)?)?"
)


class AmbiguousDate(BadInput):
    """The dates read as well in one order as in another."""


def parse_times(
    cells: Sequence[str], lines: Sequence[int], name: str, order: str | None = None
) -> list[datetime]:
    """Each cell's time, with an offset only where the cell has one. `order` is the user's word on the dates."""
    try:
        times = list(map(datetime.fromisoformat, cells))
        # That function also takes a bare date, and reads the 08.30 of some countries as a fraction.
        if all(
            t.year in YEARS and len(c) > 12 and c[13:14] != "." for t, c in zip(times, cells, strict=True)
        ):
            return times
    except ValueError:
        pass
    days, clocks, first_lines = [], [], dict[str, int]()
    for cell, line in zip(cells, lines, strict=True):
        try:
            day, clock = _split(cell)
        except BadCell as error:
            raise error.at(name, line) from None
        first_lines.setdefault(day, line)
        days.append(day)
        clocks.append(clock)
    calendar = _calendar(first_lines, name, order)
    return [datetime.combine(calendar[day], clock) for day, clock in zip(days, clocks, strict=True)]


def _split(cell: str) -> tuple[str, time]:
    match = re.fullmatch(_STAMP, cell)
    try:
        if match is None:
            raise ValueError
        hour = int(match["hour"])
        if match["half"]:
            if hour > 12:
                raise ValueError
            hour = hour % 12 + (12 if match["half"] in "pP" else 0)
        offset = match["offset"] or ("Z" if match["utc"] else "")
        clock = f"{hour:02}:{match['minute']}:{match['second'] or '00'}{match['fraction'] or ''}{offset}"
        return match["date"], time.fromisoformat(clock)
    except ValueError:
        if not cell.strip():
            raise BadCell("the time is missing") from None
        if re.fullmatch(r"\d{5}([.,]\d+)?( .*)?|.* 0[.,]\d+", cell):
            raise BadCell(
                "the time is a spreadsheet's day number; format the column as date and time"
            ) from None
        raise BadCell(f"{shown(cell)} is not a date with a time of day, such as 2026-03-02 07:55") from None


def _calendar(first_lines: dict[str, int], name: str, order: str | None) -> dict[str, date]:
    """What each spelling of a day means."""
    readings: dict[str, dict[str, date]] = {each: {} for each in ([order] if order else ORDERS)}
    for text, line in first_lines.items():
        for each in list(readings):
            try:
                readings[each][text] = _date(text, each)
            except ValueError:
                del readings[each]
        if not readings:
            if any(int(year) not in YEARS for year in re.findall(r"\d{4}", text)):
                raise BadCell(
                    f"the year is not from {YEARS[0]} to {YEARS[-1]}; a clock may have been unset"
                ).at(name, line)
            how = f"--date-order {order}" if order else "the order of day and month in the rows above"
            raise BadCell(f"the date does not exist, or does not fit {how}").at(name, line)
    # Hardly anyone writes month.day.year, and a short year comes first only before dashes.
    has_dots = all("." in text for text in first_lines)
    best = max(map(_days_in_a_row, readings.values()))
    is_telling = 2 * best >= len(first_lines) - 1 and best > has_dots  # a few scattered days meet by chance
    likely = {each: days for each, days in readings.items() if not is_telling or _days_in_a_row(days) == best}
    if "dmy" in likely and has_dots:
        return likely["dmy"]
    if len(likely) > 1 and not any("-" in text for text in first_lines):
        likely.pop("ymd", None)
    first, *others = likely.values()
    for text, line in first_lines.items():
        if any(other[text] != first[text] for other in others):
            flags = " or ".join(f"--date-order {each}" for each in likely)
            raise AmbiguousDate(f"{name}, line {line}: cannot tell day from month in {text}; give {flags}.")
    return first


def _date(text: str, order: str) -> date:
    parts = re.findall(r"\w+", text.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "dmy"
    year, month, day = (parts[order.index(field)] for field in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError
    month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    result = date(int(year) + (2000 if len(year) == 2 else 0), month_number, int(day))
    if result.year not in YEARS:
        raise ValueError
    return result


def _days_in_a_row(calendar: dict[str, date]) -> int:
    """Read in the wrong order, days that follow each other lie a month or a year apart."""
    return sum((later - earlier).days == 1 for earlier, later in pairwise(sorted(set(calendar.values()))))
