"""The virtual people whose meals the benchmarks decide and learn from."""

from bolusd.daemon.history.records import History
from bolusd.hil.patients import uva_padova
from bolusd.hil.patients.body import Person
from bolusd.hil.study.life import Life
from bolusd.hil.study.protocols import FREE_LIVING, Period

SEED = 0


def some_people(count: int) -> list[Person]:
    """Spread over the three age groups."""
    people = uva_padova.people()
    return [people[index * len(people) // count] for index in range(count)]


def free_living(people: list[Person], days: int) -> list[History]:
    """Varied and miscounted meals, dosed by calculator."""
    period = Period("benchmark", 0, days, FREE_LIVING)
    life = Life([period.subject(person, SEED) for person in people])
    life.live(days)
    return [subject.chart.history() for subject in life.subjects]
