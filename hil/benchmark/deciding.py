"""The speed of a decision, and the speed and quality of its search."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from unittest.mock import patch

import numpy as np

from bolusd.daemon.dosing import stepwise
from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.method import Method, Situation
from bolusd.daemon.dosing.optimiser import FIRST_DOSES, FURTHER_DOSES, minimise
from bolusd.daemon.dosing.risk import normal_draws
from bolusd.daemon.dosing.situation import situation_at
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import clean
from bolusd.daemon.learning.stepwise import fit_unvalidated
from bolusd.daemon.learning.train import train
from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.histories import free_living, some_people
from bolusd.hil.benchmark.meters import cpu_ms, in_turn
from bolusd.hil.benchmark.peers import Peer, PeerAbsent, peer
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS
from bolusd.safety.limits import Limits

LIMITS = Limits(max_bolus_u=15, max_iob_u=20)  # the defaults of `recommend`
BUDGET = FIRST_DOSES + FURTHER_DOSES
TIMED_PEOPLE = 3
NEAR_SHARE = 0.01


@dataclass(frozen=True, slots=True)
class Search:
    """What a method asked of the optimiser for one meal."""

    cost: Callable[[float], float]
    doses_u: Sequence[float]

    def is_near_best(self, dose_u: float) -> bool:
        """Within one step of the best of every pump step, or within 1% of the cost's range."""
        costs = np.array([self.cost(each_u) for each_u in self.doses_u])
        index = self.doses_u.index(dose_u)
        return bool(
            abs(index - costs.argmin()) <= 1 or costs[index] - costs.min() <= NEAR_SHARE * np.ptp(costs)
        )


@dataclass(frozen=True, slots=True)
class Question:
    method: Method
    situation: Situation
    search: Search


def decision(plan: Plan) -> Iterator[Figure]:
    """The method and the gate. The baseline evaluates the paper's cost on samples drawn beforehand."""
    questions = _questions(min(TIMED_PEOPLE, plan.sizes.people), plan.sizes.meal_days)
    bare = [_bare_evaluations(question) for question in questions["stepwise"]]
    for name in ("stepwise", "response"):
        decisions = [partial(decide, each.situation, each.method, LIMITS) for each in questions[name]]
        ours, floor = in_turn(plan.sizes.rounds, partial(_mean_ms, decisions), partial(_mean_ms, bare))
        yield Figure(
            f"One decision by {name}, mean of {len(decisions)} meals",
            Series("CPU", "ms", ours),
            Series(f"{BUDGET} bare evaluations", "ms", floor),
            Target(4, 2),
        )


def search(plan: Plan) -> Iterator[Figure]:
    """The peer gets the same cost and evaluations. It refits its kernel at every step; ours is fixed."""
    questions = _questions(1, plan.sizes.meal_days)["stepwise"][: plan.sizes.long_rounds]
    work, target = "The paper's search", Target(100, at_least=True)

    def our_ms(search: Search) -> float:
        return _mean_ms([partial(minimise, search.cost, search.doses_u)] * plan.sizes.rounds)

    try:
        with peer(plan, "scikit-optimize") as other:
            ours, theirs = zip(
                *((our_ms(q.search), _peer_ms(other, q.search)) for q in questions), strict=True
            )
            yield Figure(work, Series("CPU", "ms", ours), Series(other.label, "ms", theirs), target)
    except PeerAbsent as absent:
        alone = Series("CPU", "ms", [our_ms(question.search) for question in questions])
        yield Figure(work, alone, target=target, absent=str(absent))


def quality(plan: Plan) -> Iterator[Figure]:
    """A dose counts if it is within one pump step of the grid's best, or within 1% of the cost's range."""
    for name, questions in _questions(plan.sizes.people, plan.sizes.meal_days).items():
        near = [q.search.is_near_best(minimise(q.search.cost, q.search.doses_u)) for q in questions]
        yield Figure(
            f"Quality of the search by {name}: {sum(near)} of {len(near)} meals of {plan.sizes.people} people",
            Series("near the whole grid's best", "%", [100 * fmean(near)]),
            target=Target(99, at_least=True),
        )


def _questions(people: int, days: int) -> dict[str, list[Question]]:
    """By method: the meals after a week of learning. Those that need no search would flatter, and are left out."""
    questions: dict[str, list[Question]] = {}
    for history in free_living(some_people(people), WEEK_DAYS + days):
        learned_s = history.readings[0].time_s + WEEK_DAYS * DAY_S
        # A second early, so that the meal is not yet in the history.
        meals = [meal for meal in history.meals if meal.time_s > learned_s]
        situations = [situation_at(history, meal.time_s - 1, meal.carbs_g, LIMITS) for meal in meals]
        for name, method in _methods(history, learned_s).items():
            questions.setdefault(name, []).extend(
                Question(method, situation, search)
                for situation in situations
                for search in _searches(method, situation)
            )
    return questions


def _methods(history: History, until_s: float) -> dict[str, Method]:
    published = fit_unvalidated(clean(history, until_s), use_carbs=True)
    return {
        "stepwise": published,
        "stepwise with the relative penalty": replace(published, preset=stepwise.RELATIVE),
        "response": train(history, "response", until_s=until_s).method,
    }


def _searches(method: Method, situation: Situation) -> list[Search]:
    """Overheard in a real decision, so that no copy of a cost can drift from the product's."""
    with patch(f"{type(method).__module__}.minimise", wraps=minimise) as spy:
        decide(situation, method, LIMITS)
    return [Search(*call.args) for call in spy.call_args_list]


def _bare_evaluations(question: Question) -> Callable[[], object]:
    """The product's own formula for the paper's cost, with the forecasts and the draws made beforehand."""
    doses_u = question.search.doses_u
    forecast_at = question.method.advise(question.situation, doses_u).forecast_at
    assert forecast_at, "whatever searches has a forecast"
    forecasts = map(forecast_at, np.linspace(0, doses_u[-1], BUDGET).tolist())
    moments = [(np.array(forecast.mean_mg_dl), np.array(forecast.sd_mg_dl)) for forecast in forecasts]
    draws = normal_draws(0, stepwise.STEPS, stepwise.SAMPLES)
    return lambda: [stepwise.asymmetric_cost(mean, sd, draws) for mean, sd in moments]


def _mean_ms(works: Sequence[Callable[[], object]]) -> float:
    return fmean(map(cpu_ms, works))


def _peer_ms(other: Peer, search: Search) -> float:
    """Its own CPU time. It asks this process for each cost, whose time is not held against it."""
    start_ms = other.cpu_ms()
    reply = other.ask({"first_u": np.linspace(0, search.doses_u[-1], FIRST_DOSES).tolist(), "calls": BUDGET})
    while "try_u" in reply:
        reply = other.ask(float(search.cost(reply["try_u"])))
    return other.cpu_ms() - start_ms
