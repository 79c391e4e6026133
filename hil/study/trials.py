"""Runs the arms through the protocols, in pairs: the same people, meals and noise for every arm."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from bolusd.daemon.reports.metrics import glucose_metrics
from bolusd.hil.patients import diets, hovorka, uva_padova
from bolusd.hil.patients.body import Array, Person
from bolusd.hil.patients.patient import WEEK_DAYS
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.hil.study.arms import ARMS, CALCULATOR, TUNED, ByCalculator, ByProduct, Learner
from bolusd.hil.study.protocols import PROTOCOLS, Period, Protocol
from bolusd.hil.study.ward import Doser, Subject, Ward
from bolusd.hil.study.workers import each
from bolusd.safety.records import HOUR_S

POPULATIONS = {"uva-padova": uva_padova.people, "hovorka": hovorka.people}
GROUP_SIZE = 10
# What the tuned calculator may divide a CR by: 0.5 to 2.8, 6% apart. The first wins a tie, so the mildest come first.
STRENGTHS = tuple(2 ** (step / 12) for step in sorted(range(-12, 19), key=abs))
SEVEN_O_CLOCK = slice((7 - diets.START_HOUR) * 60 // PERIOD_MIN, None, DAY_MIN // PERIOD_MIN)


@dataclass(frozen=True, slots=True)
class Plan:
    seeds: Sequence[int]
    arms: Sequence[str] = tuple(ARMS)
    protocols: Sequence[str] = tuple(PROTOCOLS)
    physiology: str = "uva-padova"
    names: Sequence[str] = ()  # everybody, if none

    @property
    def people(self) -> list[Person]:
        return [one for one in POPULATIONS[self.physiology]() if not self.names or one.name in self.names]


@dataclass(frozen=True, slots=True)
class Run:
    """One person's trial."""

    glucose_mg_dl: Array  # the truth, at each reading
    meals_h: tuple[float, ...]  # hours into the trial
    boluses: tuple[tuple[float, float], ...]  # hours into the trial, and units
    metrics: Mapping[str, float]
    metrics_without_second_offer: Mapping[str, float]
    refusals: int
    second_offers: int
    failed_validation: bool


Runs = dict[tuple[str, str, str], list[Run]]  # by protocol, arm and name; in the order of the seeds
Strengths = dict[tuple[str, str], float]  # by protocol and name


@dataclass(frozen=True, slots=True)
class Job:
    """One seed of a few people. How a plan is split never depends on the number of workers."""

    plan: Plan
    strengths: Strengths = field(default_factory=dict)


def run_study(plan: Plan, workers: int = 1) -> tuple[Runs, Strengths]:
    strengths = _best_strengths(plan, workers) if TUNED in plan.arms else {}
    runs: Runs = defaultdict(list)
    for part in each(_run_job, [Job(part, strengths) for part in split(plan)], workers, "Trials"):
        for key, run in part.items():
            runs[key].append(run)
    return dict(runs), strengths


def split(plan: Plan) -> list[Plan]:
    names = [person.name for person in plan.people]
    groups = [names[first : first + GROUP_SIZE] for first in range(0, len(names), GROUP_SIZE)]
    return [replace(plan, seeds=(seed,), names=group) for seed in plan.seeds for group in groups]


class _Group:
    """One seed's people, as they stand at the start of each trial."""

    def __init__(self, plan: Plan) -> None:
        self.people, self._seed = plan.people, plan.seeds[0]
        self.after_week = cache(self._after_week)
        self.learners = cache(self._learners)

    def before_trial(self, protocol: Protocol) -> Ward:
        if protocol.trial is None:
            return self.after_week(protocol.learning)
        return Ward(self._subjects(protocol.trial), protocol.basal_factor)

    def _subjects(self, period: Period) -> list[Subject]:
        return [period.subject(person, self._seed, ByCalculator(person)) for person in self.people]

    def _after_week(self, period: Period) -> Ward:
        ward = Ward(self._subjects(period))
        ward.live(WEEK_DAYS)
        return ward

    def _learners(self, period: Period, use_carbs: bool) -> list[Learner]:
        return [Learner(subject.chart.history(), use_carbs) for subject in self.after_week(period).subjects]


def _run_job(job: Job) -> dict[tuple[str, str, str], Run]:
    group = _Group(job.plan)

    def doser(key: str, arm: str, index: int) -> Doser:
        person, protocol = group.people[index], PROTOCOLS[key]
        if arm in (CALCULATOR, TUNED):
            return ByCalculator(person, job.strengths[key, person.name] if arm == TUNED else 1.0)
        return group.learners(protocol.learning, protocol.use_carbs)[index].doser(arm)

    runs = {}
    pairs = [(arm, index) for arm in job.plan.arms for index in range(len(group.people))]
    for key in job.plan.protocols:
        dosers = [(index, doser(key, arm, index)) for arm, index in pairs]
        for (arm, index), run in zip(pairs, _trial(group, PROTOCOLS[key], dosers), strict=True):
            runs[key, arm, group.people[index].name] = run
    return runs


def _trial(group: _Group, protocol: Protocol, dosers: Sequence[tuple[int, Doser]]) -> list[Run]:
    start = group.before_trial(protocol)
    ward = start.branch(dosers)
    traces = ward.live(protocol.trial_days)
    runs = [_run(start.minute, *pair) for pair in zip(ward.subjects, traces, strict=True)]
    # Only those who had a second offer would have lived otherwise without it.
    again = {
        place: (index, replace(doser, offers_again=False))
        for place, (index, doser) in enumerate(dosers)
        if isinstance(doser, ByProduct) and runs[place].second_offers
    }
    if again:
        for place, trace in zip(
            again, start.branch(list(again.values())).live(protocol.trial_days), strict=True
        ):
            runs[place] = replace(runs[place], metrics_without_second_offer=_metrics(trace))
    return runs


def _run(first_minute: int, subject: Subject, trace: Array) -> Run:
    start_s = subject.chart.time_at(first_minute)
    boluses = tuple(
        ((b.time_s - start_s) / HOUR_S, b.units) for b in subject.chart.boluses if b.time_s >= start_s
    )
    meals_h = tuple((s.minute - first_minute) / 60 for s in subject.servings if s.minute >= first_minute)
    failed = isinstance(subject.doser, ByProduct) and subject.doser.failed_validation
    metrics = _metrics(trace)
    return Run(trace, meals_h, boluses, metrics, metrics, subject.refusals, subject.second_offers, failed)


def _metrics(trace: Array) -> dict[str, float]:
    return {**glucose_metrics(trace), "at_0700_mg_dl": float(trace[SEVEN_O_CLOCK].mean())}


def _best_strengths(plan: Plan, workers: int) -> Strengths:
    """With hindsight: for each person and protocol, what gives the most time in range over these very seeds."""
    totals: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(len(STRENGTHS)))
    for part in each(_try_strengths, split(plan), workers, "Tuning the calculator"):
        for key, readings_in_range in part.items():
            totals[key] += readings_in_range
    return {key: STRENGTHS[int(total.argmax())] for key, total in totals.items()}


def _as_lived(protocol: Protocol) -> Protocol:
    """Without what makes no difference to a calculator, so that like protocols run once."""
    return replace(protocol, title="", description="", use_carbs=True)


def _try_strengths(plan: Plan) -> dict[tuple[str, str], Array]:
    group = _Group(plan)
    dosers = [
        (i, ByCalculator(person, strength)) for i, person in enumerate(group.people) for strength in STRENGTHS
    ]

    @cache
    def in_range(protocol: Protocol) -> Array:
        traces = group.before_trial(protocol).branch(dosers).live(protocol.trial_days)
        return np.asarray(((traces >= 70) & (traces <= 180)).sum(axis=1).reshape(-1, len(STRENGTHS)))

    return {
        (key, person.name): counts
        for key in plan.protocols
        for person, counts in zip(group.people, in_range(_as_lived(PROTOCOLS[key])), strict=True)
    }
