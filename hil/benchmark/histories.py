"""The virtual people whose meals the benchmarks decide and learn from."""

from bolusd.daemon.history.records import History
from bolusd.hil.patients import diets, uva_padova
from bolusd.hil.patients.body import Person
from bolusd.hil.study.arms import ByCalculator
from bolusd.hil.study.protocols import Period
from bolusd.hil.study.ward import Ward

SEED = 0


def some_people(count: int) -> list[Person]:
    """Spread over the three age groups."""
    people = uva_padova.people()
    return [people[index * len(people) // count] for index in range(count)]


def free_living(people: list[Person], days: int) -> list[History]:
    """Varied and miscounted meals, dosed by calculator."""
    period = Period("benchmark", 0, days, diets.free_living_days)
    ward = Ward([period.subject(person, SEED, ByCalculator(person)) for person in people])
    ward.live(days)
    return [subject.chart.history() for subject in ward.subjects]
