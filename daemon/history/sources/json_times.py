"""The time of a JSON record, and what it says of local time."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from bolusd.daemon.history.events import Export
from bolusd.daemon.history.formats.json_records import Record, signed_number_of, text_of
from bolusd.daemon.history.formats.tables import BadCell

EARLIEST_S, LATEST_S = 1e8, 7e9  # 1973 to 2191
LARGEST_OFFSET_MIN = 14 * 60


def instant(export: Export, record: Record, keys: Sequence[str], offset_key: str = "") -> str | float:
    """Unix seconds from the first of `keys` that has a value; or its text, if that needs a zone or is odd."""
    text = next(filter(None, (text_of(record, key) for key in keys)), "")
    if not text:
        raise BadCell("the time is missing")
    time_s, offset_s = seconds_in(text)
    if time_s is None:
        return text
    if not EARLIEST_S < time_s < LATEST_S:
        raise BadCell("the time is before 1973 or far in the future")
    stated_min = signed_number_of(record, offset_key)
    if not offset_s and abs(stated_min) <= LARGEST_OFFSET_MIN:
        offset_s = round(stated_min) * 60
    if offset_s or text_of(record, offset_key):
        export.utc_offsets.append((time_s, offset_s))
    return time_s


def seconds_in(text: str) -> tuple[float | None, int]:
    """Unix seconds and the offset from UTC, of an ISO time with an offset or a count since 1970."""
    with suppress(ValueError):
        count = float(text)
        return count / 1000 if count > LATEST_S else count, 0
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(text)
        if time.tzinfo is not None:
            return time.timestamp(), int((time.utcoffset() or timedelta()).total_seconds())
    return None, 0
