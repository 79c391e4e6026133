"""Settings that follow the local time of day."""

import re
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

# One value for the whole day, or values by the "HH:MM" at which each starts.
Daily = float | dict[str, float]


def check_time_of_day(key: str, text: str) -> None:
    if not re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", text):
        raise ValueError(f'{key} must be a time of day such as "07:30", not {text!r}')


def check_daily(key: str, daily: Daily, lowest: float, highest: float) -> None:
    table = _as_table(daily)
    for start, value in table.items():
        check_time_of_day(f"{key}: each start", start)
        if not lowest <= value <= highest:
            raise ValueError(f"{key} must be from {lowest} to {highest}, not {value:g}")
    if "00:00" not in table:
        raise ValueError(f'{key} needs a value that starts at "00:00"')


def value_at(daily: Daily, time_s: float, zone: ZoneInfo) -> float:
    return _in_force(_as_table(daily), datetime.fromtimestamp(time_s, zone).strftime("%H:%M"))


def rises_anywhere(before: Daily, after: Daily) -> bool:
    """Whether `after` is the larger at some time of day."""
    old, new = _as_table(before), _as_table(after)
    return any(_in_force(new, start) > _in_force(old, start) for start in old | new)


def changes(daily: Daily, start_s: float, end_s: float, zone: ZoneInfo) -> list[tuple[float, float]]:
    """The value at `start_s`, and each new one up to `end_s` with its time."""
    first, last = (datetime.fromtimestamp(time_s, zone).date() for time_s in (start_s, end_s))
    days = (first + timedelta(days=n) for n in range((last - first).days + 1))
    times_s = {instant_s(day, start, zone) for day in days for start in _as_table(daily)}
    inside_s = sorted(time_s for time_s in times_s if start_s < time_s <= end_s)
    return [(time_s, value_at(daily, time_s, zone)) for time_s in (start_s, *inside_s)]


def instant_s(day: date, time_of_day: str, zone: ZoneInfo) -> float:
    """In the repeated autumn hour, the first; in the missing spring hour, an hour later by the clock."""
    return datetime.combine(day, time.fromisoformat(time_of_day), zone).timestamp()


def utc_offset_s(time_s: float, zone: ZoneInfo) -> int:
    return round((datetime.fromtimestamp(time_s, zone).utcoffset() or timedelta()).total_seconds())


def iso_time(time_s: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(time_s, zone).isoformat(timespec="seconds")


def _in_force(table: dict[str, float], time_of_day: str) -> float:
    return table[max(start for start in table if start <= time_of_day)]


def _as_table(daily: Daily) -> dict[str, float]:
    return daily if isinstance(daily, dict) else {"00:00": daily}
