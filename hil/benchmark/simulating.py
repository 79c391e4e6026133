"""The speed of the virtual patients, beside the simulator that their parameters come from."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.histories import SEED, some_people
from bolusd.hil.benchmark.meters import cpu_ms
from bolusd.hil.benchmark.peers import Peer, PeerAbsent, peer
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.patients import uva_padova
from bolusd.hil.patients.body import Array, Bodies, Person
from bolusd.hil.patients.patient import WEEK_DAYS
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.hil.study.arms import AUTO, RESPONSE, Pupil, setup_of
from bolusd.hil.study.life import Life
from bolusd.hil.study.product import ByProduct
from bolusd.hil.study.protocols import EVERYDAY

MEALS_G = {180: 45, 420: 85, 780: 65}  # by minute


def simulator(plan: Plan) -> Iterator[Figure]:
    """A day with three meals. bolusd steps its patients together, and simglucose in turn."""
    people = uva_padova.people()
    work, target = f"A simulated patient-day, the {len(people)} patients together", Target(1000, 2000, True)
    traces = dict(zip(people, _day(people), strict=True))

    def our_ms() -> float:
        return median(cpu_ms(partial(_day, people)) for _ in range(3)) / len(people)

    ours, theirs, gaps = [], [], []
    try:
        with peer(plan, "simglucose") as other:
            for person in some_people(plan.sizes.peer_people):
                ours.append(our_ms())
                start_ms = other.cpu_ms()
                gaps.append(float(np.abs(_peer_day(other, person) - traces[person]).max()))
                theirs.append(other.cpu_ms() - start_ms)
    except PeerAbsent as absent:
        alone = Series("CPU", "ms", [our_ms() for _ in range(plan.sizes.rounds)])
        yield Figure(work, alone, target=target, absent=str(absent))
        return
    yield Figure(work, Series("CPU", "ms", ours), Series(other.label, "ms", theirs), target)
    yield Figure(f"Agreement with {other.label} on that day", Series("a patient's widest gap", "mg/dL", gaps))


def controller(plan: Plan) -> Iterator[Figure]:
    """Everyday life with the body, the sensor, the controller and its journal, beside simglucose's bare patient."""
    people = some_people(plan.sizes.peer_people)
    start = Life([EVERYDAY.subject(person, SEED) for person in people])
    start.live(WEEK_DAYS)
    pupils = [Pupil(one.person, one.chart.history(), True) for one in start.subjects]
    ways = {
        "one dose a meal": (RESPONSE, True),
        "one dose a meal, turning at every reading": (RESPONSE, False),
        "follow-ups and the guard": (AUTO, True),
        "follow-ups and the guard, turning at every reading": (AUTO, False),
    }

    def our_ms(index: int, arm: str, skips: bool) -> float:
        setup = replace(setup_of(arm, pupils[index]), skips_idle_turns=skips)
        life = start.branch([(index, partial(ByProduct, setup=setup))])
        with closing(life.subjects[0].doser):
            return cpu_ms(partial(life.live, plan.sizes.meal_days)) / plan.sizes.meal_days

    ours = {way: [our_ms(index, *how) for index in range(len(people))] for way, how in ways.items()}
    theirs, why_not = None, None
    try:
        with peer(plan, "simglucose") as other:
            theirs = Series(other.label, "ms", [_peer_ms(other, person) for person in people])
    except PeerAbsent as absent:
        why_not = str(absent)
    for way, times_ms in ours.items():
        work = f"A patient-day through the controller, {way}"
        yield Figure(work, Series("CPU", "ms", times_ms), theirs, Target(25, 60, True), absent=why_not)


def _peer_ms(other: Peer, person: Person) -> float:
    start_ms = other.cpu_ms()
    _peer_day(other, person)
    return other.cpu_ms() - start_ms


def _day(people: Sequence[Person]) -> Array:
    """Glucose, by person and reading."""
    bodies = Bodies(people)
    trace = []
    for minute in range(0, DAY_MIN, PERIOD_MIN):
        if grams := MEALS_G.get(minute):
            for index, person in enumerate(people):
                bodies.eat(index, grams)
                bodies.bolus(index, grams / person.carb_ratio_g_per_u)
        bodies.advance(PERIOD_MIN)
        trace.append(bodies.glucose_mg_dl)
    return np.array(trace).T


def _peer_day(other: Peer, person: Person) -> Array:
    meals = [(minute, grams, grams / person.carb_ratio_g_per_u) for minute, grams in MEALS_G.items()]
    day = {"meals": meals, "minutes": DAY_MIN, "period_min": PERIOD_MIN}
    return np.array(other.ask({"name": person.name, "basal_u_per_h": person.basal_u_per_h, **day}))
