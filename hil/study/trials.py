"""Runs the arms through the protocols, in pairs: the same people and the same luck for every arm."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from bolusd.daemon.reports.metrics import glucose_metrics
from bolusd.hil.patients import diets
from bolusd.hil.patients.body import Array
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.hil.study.arms import RIVALS, TUNED, Pupil, hire, rival
from bolusd.hil.study.life import Hire, Life, Subject
from bolusd.hil.study.plan import Plan
from bolusd.hil.study.product import COUNTS
from bolusd.hil.study.protocols import EVERYDAY, Period, Protocol
from bolusd.hil.study.rivals import ByCalculator
from bolusd.hil.study.traces import write_trace
from bolusd.hil.study.workers import each
from bolusd.safety.records import HOUR_S, MINUTE_S

# What the tuned calculator may divide a CR by: 0.5 to 2.8, 6% apart. The first wins a tie, so the mildest come first.
STRENGTHS = tuple(2 ** (step / 12) for step in sorted(range(-12, 19), key=abs))
SEVEN_O_CLOCK = slice((7 - diets.START_HOUR) * 60 // PERIOD_MIN, None, DAY_MIN // PERIOD_MIN)


@dataclass(frozen=True, slots=True)
class Run:
    """One person's trial."""

    glucose_mg_dl: Array  # the truth, at each reading
    meals_h: tuple[float, ...]  # hours into the trial
    boluses: tuple[tuple[float, float], ...]  # hours into the trial, and units
    metrics: Mapping[str, float]
    metrics_without_second_offer: Mapping[str, float] | None
    counts: Mapping[str, int]


Runs = dict[tuple[str, str, str], list[Run]]  # by protocol, arm and name; in the order of the seeds
Strengths = dict[tuple[str, str], float]  # by protocol and name


@dataclass(frozen=True, slots=True)
class Job:
    plan: Plan
    strengths: Strengths = field(default_factory=dict)


def run_study(plan: Plan, workers: int = 1) -> tuple[Runs, Strengths]:
    tuned = [key for key in plan.protocols if TUNED in plan.arms_in(key)]
    strengths = _best_strengths(replace(plan, protocols=tuned), workers) if tuned else {}
    runs: Runs = defaultdict(list)
    for part in each(_run_job, [Job(part, strengths) for part in plan.split()], workers, "Trials"):
        for key, run in part.items():
            runs[key].append(run)
    return dict(runs), strengths


class _Group:
    """One seed's people, as they stand at the start of each trial."""

    def __init__(self, plan: Plan) -> None:
        self.people, self._seed = plan.people, plan.seeds[0]
        self.after_week = cache(self._after_week)
        self.pupils = cache(self._pupils)

    def begin(self, protocol: Protocol, hires: Sequence[tuple[int, Hire]]) -> Life:
        if protocol.trial:
            life = Life(self._subjects(protocol.trial), protocol.basal_factor).branch(hires)
        else:
            life = self.after_week(protocol.learning).branch(hires)
        if protocol.mishap:
            for subject in life.subjects:
                subject.luck = protocol.mishap(subject.luck)
        return life

    def _subjects(self, period: Period) -> list[Subject]:
        return [period.subject(person, self._seed) for person in self.people]

    def _after_week(self, period: Period) -> Life:
        life = Life(self._subjects(period))
        life.live(WEEK_DAYS)
        return life

    def _pupils(self, period: Period, use_carbs: bool) -> list[Pupil]:
        return [Pupil(one.person, one.chart.history(), use_carbs) for one in self.after_week(period).subjects]


def _run_job(job: Job) -> dict[tuple[str, str, str], Run]:
    group = _Group(job.plan)
    return {(key, *rest): run for key in job.plan.protocols for rest, run in _trial(job, group, key).items()}


def _trial(job: Job, group: _Group, key: str) -> dict[tuple[str, str], Run]:
    """By arm and name."""
    plan, protocol = job.plan, job.plan.protocol(key)

    def hire_for(arm: str, index: int, takes_offers: bool) -> Hire:
        person = group.people[index]
        if arm in RIVALS:  # they need no week of learning
            return rival(arm, person, job.strengths.get((key, person.name), 1.0))
        return hire(arm, group.pupils(protocol.learning, protocol.use_carbs)[index], takes_offers)

    def live(pairs: Sequence[tuple[str, int]], takes_offers: bool) -> dict[tuple[str, int], Run]:
        life = group.begin(protocol, [(index, hire_for(arm, index, takes_offers)) for arm, index in pairs])
        first_minute, runs = life.minute, {}
        for pair, subject, trace in zip(pairs, life.subjects, life.live(protocol.trial_days), strict=True):
            subject.doser.close()
            runs[pair] = _run(protocol, first_minute, subject, trace)
            if plan.traces and takes_offers:
                write_trace(plan.traces / key, pair[0], plan.seeds[0], first_minute, subject, trace)
        return runs

    runs = live([(arm, index) for arm in plan.arms_in(key) for index in range(len(group.people))], True)
    # In everyday life nearly everybody has a second offer, and living it again would double the work.
    if protocol.learning is not EVERYDAY:
        offered = [pair for pair, run in runs.items() if run.counts["second_offers"]]
        declined = live(offered, False) if offered else {}
        for pair, run in runs.items():
            runs[pair] = replace(run, metrics_without_second_offer=declined.get(pair, run).metrics)
    return {(arm, group.people[index].name): run for (arm, index), run in runs.items()}


def _run(protocol: Protocol, first_minute: int, subject: Subject, trace: Array) -> Run:
    start_s, scored = subject.chart.time_at(first_minute), trace[protocol.scored]
    boluses = [bolus for bolus in subject.chart.boluses if bolus.time_s >= start_s]
    from_s, span_s = start_s + protocol.scored_min[0] * MINUTE_S, len(scored) * PERIOD_MIN * MINUTE_S
    scored_u = [bolus.units for bolus in boluses if 0 <= bolus.time_s - from_s < span_s]
    metrics = {
        **glucose_metrics(scored),
        "at_0700_mg_dl": float(trace[SEVEN_O_CLOCK].mean()),
        "lowest_mg_dl": float(scored.min()),
        "highest_mg_dl": float(scored.max()),
        "boluses_per_day": len(scored_u) * DAY_S / span_s,
        "bolus_u_per_day": sum(scored_u) * DAY_S / span_s,
        "rescues_per_day": sum(0 <= time_s - from_s < span_s for time_s in subject.rescues_s)
        * DAY_S
        / span_s,
    }
    minutes = (serving.minute - first_minute for serving in subject.luck.servings)
    return Run(
        trace,
        tuple(minute / 60 for minute in minutes if 0 <= minute < protocol.trial_days * DAY_MIN),
        tuple(((bolus.time_s - start_s) / HOUR_S, bolus.units) for bolus in boluses),
        metrics,
        None,
        {count: subject.doser.counts[count] for count in COUNTS},
    )


def _best_strengths(plan: Plan, workers: int) -> Strengths:
    """With hindsight: for each person and protocol, what gives the most time in range over these very seeds."""
    totals: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(len(STRENGTHS)))
    for part in each(_try_strengths, plan.split(), workers, "Tuning the calculator"):
        for key, readings_in_range in part.items():
            totals[key] += readings_in_range
    return {key: STRENGTHS[int(total.argmax())] for key, total in totals.items()}


def _as_lived(protocol: Protocol) -> Protocol:
    """Without what makes no difference to a calculator, so that like protocols run once."""
    return replace(protocol, title="", description="", use_carbs=True)


def _try_strengths(plan: Plan) -> dict[tuple[str, str], Array]:
    group = _Group(plan)
    hires = [
        (index, partial(ByCalculator, person=person, strength=strength))
        for index, person in enumerate(group.people)
        for strength in STRENGTHS
    ]

    @cache
    def in_range(protocol: Protocol) -> Array:
        traces = group.begin(protocol, hires).live(protocol.trial_days)[:, protocol.scored]
        return np.asarray(((traces >= 70) & (traces <= 180)).sum(axis=1).reshape(-1, len(STRENGTHS)))

    return {
        (key, person.name): counts
        for key in plan.protocols
        for person, counts in zip(group.people, in_range(_as_lived(plan.protocol(key))), strict=True)
    }
