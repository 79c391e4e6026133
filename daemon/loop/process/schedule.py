"""Daily jobs, through APScheduler. A job only enqueues; the loop decides whether it is still due."""

import logging
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from apscheduler.events import EVENT_JOB_MAX_INSTANCES, EVENT_JOB_MISSED
from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from bolusd.daemon.daily import instant_s
from bolusd.daemon.settings import ScheduledMeal

log = logging.getLogger(__name__)

LATE_S = 600

DailyJob = tuple[str, Callable[[], object]]


class EachDay(BaseTrigger):  # type: ignore[misc]
    """APScheduler 3.11's cron trigger skips the first hour of the day after summer time begins."""

    def __init__(self, at: str, zone: ZoneInfo) -> None:
        self._at, self._zone = at, zone

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        from_s = previous_fire_time.timestamp() + 1 if previous_fire_time else now.timestamp()
        first = datetime.fromtimestamp(from_s, self._zone).date()
        times_s = (instant_s(first + timedelta(days), self._at, self._zone) for days in range(-1, 3))
        # In UTC, as Python compares two times of one zone by their faces, even in the hour that comes twice.
        return datetime.fromtimestamp(next(time_s for time_s in times_s if time_s >= from_s), UTC)


class Schedule:
    def __init__(self, jobs: Sequence[DailyJob], zone: ZoneInfo) -> None:
        self._jobs, self._zone = jobs, zone
        logging.getLogger("apscheduler").setLevel(logging.WARNING)
        self._scheduler = BackgroundScheduler(
            timezone=zone,
            executors={
                "default": DebugExecutor()
            },  # runs in the scheduler's own thread: enqueueing needs no pool
            job_defaults={"coalesce": True, "misfire_grace_time": LATE_S},
        )
        self._scheduler.add_listener(
            lambda event: log.warning("a scheduled job was skipped: %s", event.job_id),
            EVENT_JOB_MISSED | EVENT_JOB_MAX_INSTANCES,
        )
        self.rebuild()
        self._scheduler.start()

    def rebuild(self) -> None:
        """After a clock step, which APScheduler would sleep through."""
        self._scheduler.remove_all_jobs()
        for number, (at, job) in enumerate(self._jobs, 1):
            self._scheduler.add_job(job, EachDay(at, self._zone), id=f"{number} at {at}")

    def close(self) -> None:
        self._scheduler.shutdown(wait=False)


def due_meal_id(meal: ScheduledMeal, now_s: float, zone: ZoneInfo) -> str | None:
    """One ID for each local date, or None if the meal's time is not the last few minutes."""
    today = datetime.fromtimestamp(now_s, zone).date()
    for day in (today, today - timedelta(days=1)):
        if -1 <= now_s - instant_s(day, meal.at, zone) <= LATE_S:
            return f"{meal.name} {day}"
    return None
