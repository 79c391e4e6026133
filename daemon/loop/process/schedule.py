"""Daily jobs, through APScheduler. A job only enqueues; the loop decides whether it is still due."""

import logging
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from apscheduler.events import EVENT_JOB_MAX_INSTANCES, EVENT_JOB_MISSED
from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger

from bolusd.daemon.daily import instant_s
from bolusd.daemon.settings import ScheduledMeal

log = logging.getLogger(__name__)

LATE_S = 600

DailyJob = tuple[str, Callable[[], object]]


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
            hour, minute = map(int, at.split(":"))
            self._scheduler.add_job(
                job, CronTrigger(hour=hour, minute=minute, timezone=self._zone), id=f"{number} at {at}"
            )

    def close(self) -> None:
        self._scheduler.shutdown(wait=False)


def due_meal_id(meal: ScheduledMeal, now_s: float, zone: ZoneInfo) -> str | None:
    """One ID for each local date, or None if the meal's time is not the last few minutes."""
    today = datetime.fromtimestamp(now_s, zone).date()
    for day in (today, today - timedelta(days=1)):
        if -1 <= now_s - instant_s(day, meal.at, zone) <= LATE_S:
            return f"{meal.name} {day}"
    return None
