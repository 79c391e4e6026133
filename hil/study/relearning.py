"""Four weeks of daily relearning, after a first week on a calculator whose carb ratio may be wrong."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bolusd.daemon.dosing.model import Model
from bolusd.daemon.learning.relearn import relearn
from bolusd.daemon.reports.metrics import glucose_metrics
from bolusd.daemon.settings import RelearningSettings
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS
from bolusd.hil.study.arms import RESPONSE, Pupil, hire
from bolusd.hil.study.life import Life
from bolusd.hil.study.plan import Plan
from bolusd.hil.study.product import LIMITS, ByProduct
from bolusd.hil.study.protocols import FREE_LIVING, Period
from bolusd.hil.study.summary import Json, means
from bolusd.hil.study.workers import each

WEEKS = 4
RATIO_FACTORS = (0.7, 1.0, 1.3)  # on the person's own CR; the smallest gives the most insulin
MOST_LOSS_POINTS = 1.0  # from the right ratio, for the JSON key `met`
HISTORY_DAYS = RelearningSettings("05:00").history_days


@dataclass(frozen=True, slots=True)
class Course:
    """One person's metrics, week by week."""

    on_calculator: Json
    relearning: list[Json]
    on_first_model: list[Json]  # the same weeks, meals and noise, had the model never changed
    models_accepted: int


def run_relearning(plan: Plan, workers: int = 1, weeks: int = WEEKS) -> Json:
    jobs = [(part, factor, weeks) for part in plan.split() for factor in RATIO_FACTORS]
    courses: dict[tuple[float, str], list[Course]] = defaultdict(list)
    for (part, factor, _), results in zip(jobs, each(_live, jobs, workers, "Relearning"), strict=True):
        for person, course in zip(part.people, results, strict=True):
            courses[factor, person.name].append(course)
    return {
        "physiology": plan.physiology,
        "seeds": list(plan.seeds),
        "max_bolus_u": LIMITS.max_bolus_u,
        "max_iob_u": LIMITS.max_iob_u,
        "relearning": [
            _row(factor, cohort, {name: courses[factor, name] for name in names})
            for factor in RATIO_FACTORS
            for cohort, names in plan.cohorts.items()
        ],
    }


def _live(job: tuple[Plan, float, int]) -> list[Course]:
    plan, factor, weeks = job
    period = Period("relearning", 0, (weeks + 1) * WEEK_DAYS, FREE_LIVING)
    start = Life([period.subject(one, plan.seeds[0], strength=1 / factor) for one in plan.people])
    first_week = start.live(WEEK_DAYS)
    pupils = [Pupil(subject.person, subject.chart.history(), True) for subject in start.subjects]
    hires = [(index, hire(RESPONSE, pupil)) for index, pupil in enumerate(pupils)]
    frozen, life = start.branch(hires), start.branch(hires)
    on_first_model = frozen.live(weeks * WEEK_DAYS)

    models = [pupil.model for pupil in pupils]
    days, accepted = [life.live(1)], np.zeros(len(models), dtype=int)
    while len(days) < weeks * WEEK_DAYS:
        accepted += _relearn_all(life, models)
        days.append(life.live(1))
    for subject in (*frozen.subjects, *life.subjects):
        subject.doser.close()

    def weekly(trace: np.ndarray) -> list[Json]:
        return [glucose_metrics(week) for week in np.split(trace, weeks)]

    return [
        Course(glucose_metrics(first), weekly(trace), weekly(control), int(count))
        for first, trace, control, count in zip(
            first_week, np.hstack(days), on_first_model, accepted, strict=True
        )
    ]


def _relearn_all(life: Life, models: list[Model]) -> list[bool]:
    """Put each new model that is accepted to use, and tell whose were."""
    accepted = []
    for index, subject in enumerate(life.subjects):
        assert isinstance(subject.doser, ByProduct)
        history = subject.chart.history(since_s=subject.chart.time_at(life.minute) - HISTORY_DAYS * DAY_S)
        relearned = relearn(history, models[index])
        models[index] = relearned.model
        subject.doser.use_model(relearned.model)
        accepted.append(relearned.accepted)
    return accepted


def _row(factor: float, cohort: str, people: dict[str, list[Course]]) -> Json:
    def gain_points(some: list[Course]) -> float:
        """In the last week, against that same week on the model that the person began with."""
        return float(
            np.mean([c.relearning[-1]["in_range_pct"] - c.on_first_model[-1]["in_range_pct"] for c in some])
        )

    courses = [course for own in people.values() for course in own]
    gain = gain_points(courses)
    return {
        "carb_ratio_factor": factor,
        "cohort": cohort,
        "on_calculator": means(course.on_calculator for course in courses),
        "weeks": [means(week) for week in zip(*(course.relearning for course in courses), strict=True)],
        "weeks_on_first_model": [
            means(week) for week in zip(*(c.on_first_model for c in courses), strict=True)
        ],
        "models_accepted": float(np.mean([course.models_accepted for course in courses])),
        "gain_points": gain,
        "people_gain_points": {name: gain_points(own) for name, own in people.items()},
        "met": gain >= -MOST_LOSS_POINTS if factor == 1 else gain > 0,
    }
