"""A researcher's own meals, from a CSV file."""

import re
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats.tables import BadCell, parse_number, shown
from bolusd.hil.patients.diets import START_HOUR, Serving, minute_at
from bolusd.hil.patients.table import Record, read_table

COLUMNS = ("day", "time", "carbs_g", "announced_g", "late_min")
MAX_DAYS = 90
MAX_MEAL_G = 250
MAX_LATE_MIN = 240


def read_scenario(path: Path) -> list[Serving]:
    servings = []
    for line, record in read_table(path, ("time", "carbs_g"), COLUMNS):
        try:
            servings.append(_serving(record))
        except BadCell as error:
            raise error.at(str(path), line) from None
    if not servings:
        raise BadInput(f"{path} holds no meal.")
    return sorted(servings, key=lambda serving: serving.minute)


def _serving(record: Record) -> Serving:
    minute = minute_at(_whole(record, "day", 1, MAX_DAYS) - 1, _hour(record["time"]))
    if minute < 0:
        raise BadCell(f"the trial begins at {START_HOUR:02}:00 on day 1, and this meal is earlier")
    eaten_g = _number(record, "carbs_g", 0, MAX_MEAL_G)
    announced_g = _number(record, "announced_g", 0, MAX_MEAL_G) if record.get("announced_g") else eaten_g
    late_min = _whole(record, "late_min", 0, MAX_LATE_MIN) if record.get("late_min") else 0
    return Serving(minute, eaten_g, announced_g or None, late_min=late_min)


def _hour(cell: str) -> float:
    """Spreadsheets add seconds, and AM or PM."""
    if clock := re.fullmatch(r"(\d\d?):([0-5]\d)(?::[0-5]\d)?\s*(?:([ap])\.?\s?m\.?)?", cell.lower()):
        hour, half = int(clock[1]), clock[3]
        if (1 <= hour <= 12) if half else hour < 24:
            return (hour % 12 + 12 * (half == "p") if half else hour) + int(clock[2]) / 60
    raise BadCell(f"{shown(cell)} for time is not a time of day, such as 07:30")


def _number(record: Record, column: str, least: float, most: float) -> float:
    value = parse_number(record[column], column)
    if not least <= value <= most:
        raise BadCell(f"{column} must be from {least} to {most}, not {value:g}")
    return value


def _whole(record: Record, column: str, least: int, most: int) -> int:
    """The least, where the table has no such column."""
    value = _number(record, column, least, most) if column in record else least
    if value != int(value):
        raise BadCell(f"{column} must be a whole number, not {value:g}")
    return int(value)
