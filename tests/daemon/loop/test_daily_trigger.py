from contextlib import closing
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.loop.process.schedule import Schedule, due_meal_id
from bolusd.daemon.settings import ScheduledMeal


@pytest.mark.parametrize("at", ["00:00", "00:30", "02:30", "23:59"])
@pytest.mark.parametrize("name", ["Europe/Paris", "America/New_York", "America/Santiago"])
def test_a_job_fires_once_on_every_day_of_a_year_when_its_meal_is_due(name, at):
    zone = ZoneInfo(name)
    with closing(Schedule([(at, lambda: None)], zone)) as schedule:
        (job,) = schedule._scheduler.get_jobs()
    fired, now, meal_ids = None, datetime(2026, 1, 1, tzinfo=zone), []
    for _ in range(365):
        fired = job.trigger.get_next_fire_time(fired, now)
        now = datetime.fromtimestamp(fired.timestamp() + 0.01, zone)
        meal_ids.append(due_meal_id(ScheduledMeal("tea", at), now.timestamp(), zone))
    assert meal_ids == [f"tea {date(2026, 1, 1) + timedelta(days)}" for days in range(365)]
