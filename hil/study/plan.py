"""What a study is to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from bolusd.hil.patients import hovorka, uva_padova
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.diets import Serving
from bolusd.hil.study.arms import CALCULATOR, PUMP_CALCULATOR
from bolusd.hil.study.protocols import PROTOCOLS, SCENARIO, USUAL_PROTOCOLS, Protocol, of_scenario

BOTH = "both"
POPULATIONS: dict[str, Callable[[], Sequence[Person]]] = {
    "uva-padova": uva_padova.people,
    "hovorka": hovorka.people,
    BOTH: lambda: (*uva_padova.people(), *hovorka.people()[:10]),
}
GROUP_SIZE = 10


@dataclass(frozen=True, slots=True)
class Plan:
    seeds: Sequence[int]
    arms: Sequence[str] = ()  # each protocol's own, if none
    protocols: Sequence[str] = tuple(USUAL_PROTOCOLS)
    physiology: str = "uva-padova"
    names: Sequence[str] = ()  # everybody, if none
    own_people: Sequence[Person] = ()
    scenario: Sequence[Serving] = ()
    traces: Path | None = None

    @property
    def population(self) -> Sequence[Person]:
        return self.own_people or POPULATIONS[self.physiology]()

    @property
    def people(self) -> list[Person]:
        return [one for one in self.population if not self.names or one.name in self.names]

    @property
    def cohorts(self) -> dict[str, list[str]]:
        """Names by age group. Beside the others, Hovorka's adults are a cohort of their own."""
        names: dict[str, list[str]] = {}
        for person in self.people:
            apart = self.physiology == BOTH and person.physiology is hovorka.PHYSIOLOGY
            names.setdefault("hovorka" if apart else person.cohort, []).append(person.name)
        return names

    def protocol(self, key: str) -> Protocol:
        return of_scenario(self.scenario) if key == SCENARIO else PROTOCOLS[key]

    def arms_in(self, key: str) -> Sequence[str]:
        return self.arms or self.protocol(key).arms

    def control_in(self, key: str) -> str | None:
        """The arm that the others are compared with."""
        choices = (self.protocol(key).arms[0], CALCULATOR, PUMP_CALCULATOR)
        return next((arm for arm in choices if arm in self.arms_in(key)), None)

    def split(self) -> list["Plan"]:
        """Into one seed of a few people of one physiology each, whatever the number of workers."""
        groups = []
        for _, alike in groupby(self.people, lambda person: person.physiology.states):
            names = [person.name for person in alike]
            groups += [names[first : first + GROUP_SIZE] for first in range(0, len(names), GROUP_SIZE)]
        return [replace(self, seeds=(seed,), names=group) for seed in self.seeds for group in groups]
