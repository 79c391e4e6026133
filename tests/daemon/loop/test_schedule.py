from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.loop.process.schedule import due_meal_id
from bolusd.daemon.settings import ScheduledMeal


@pytest.mark.parametrize(
    ("at", "now", "meal_id"),
    [
        ("12:00", "2026-03-02T12:10:00+01:00", "tea 2026-03-02"),
        ("12:00", "2026-03-02T12:10:01+01:00", None),
        ("12:00", "2026-03-02T11:59:00+01:00", None),
        ("23:58", "2026-03-03T00:03:00+01:00", "tea 2026-03-02"),
        ("02:30", "2026-10-25T02:30:00+02:00", "tea 2026-10-25"),
        ("02:30", "2026-10-25T02:30:00+01:00", None),
        ("02:30", "2026-03-29T03:30:00+02:00", "tea 2026-03-29"),
    ],
)
def test_a_meal_is_due_once_a_day_and_only_near_its_time(at, now, meal_id):
    now_s = datetime.fromisoformat(now).timestamp()
    assert due_meal_id(ScheduledMeal("tea", at), now_s, ZoneInfo("Europe/Paris")) == meal_id
