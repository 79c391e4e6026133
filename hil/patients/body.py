"""Steps many bodies at once, a minute at a time.

A physiology is written as dx/dt = A x + B w. The matrices hold all that is linear, which includes all that is
stiff, and are integrated exactly. `w` holds the inputs, which are constant for the minute, and the few nonlinear
flows, which keep the trend of the minute before (a second-order exponential integrator).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

Array = NDArray[np.float64]
Rates = Mapping[str, Mapping[str, float]]  # for each state, what each variable adds to its rate of change

EATING_G_PER_MIN = 5.0
INPUTS = ("one", "food_g", "insulin_u")  # the last two per minute


@dataclass(slots=True)
class Conditions:
    """What makes one hour differ from another, with a value for each person."""

    insulin_strength: Array  # of the insulin above the resting level
    basal_strength: Array  # of the resting level itself
    absorption_speed: Array
    burn_per_min: Array  # the share of plasma glucose that exercise takes


class Equations(Protocol):
    """A physiology, bound to the arrays of one group of people."""

    def update_flows(self) -> None: ...

    def swallow(self, food_g: Array) -> None:
        """Take note of this minute's food, while the variable `food_g` still holds the last minute's."""

    def glucose_mg_dl(self) -> Array:
        """Under the skin, where the sensor sits."""


@dataclass(frozen=True, eq=False)
class Physiology:
    states: tuple[str, ...]
    flows: tuple[str, ...]
    rates: Callable[[SimpleNamespace], Rates]
    at_rest: Callable[[SimpleNamespace], Mapping[str, float]]  # states left out are 0
    equations: Callable[[SimpleNamespace, SimpleNamespace, Conditions], Equations]  # parameters, variables

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.states, *(f"earlier_{flow}" for flow in self.flows), *INPUTS, *self.flows)


@dataclass(frozen=True, eq=False)
class Person:
    """A virtual patient, with the settings that a clinician would give them."""

    name: str
    carb_ratio_g_per_u: float
    correction_mg_dl_per_u: float
    basal_u_per_h: float
    physiology: Physiology
    parameters: SimpleNamespace  # never shown to a controller

    @property
    def settable_correction_mg_dl_per_u(self) -> float:
        """The settings take no factor under 10, and a few of these adults have one."""
        return max(self.correction_mg_dl_per_u, 10.0)

    @property
    def cohort(self) -> str:
        """The name up to its #, as in child#008."""
        return self.name.partition("#")[0] if "#" in self.name else "patients"


class Bodies:
    """People of one physiology, who begin fasting and at rest on their basal rates."""

    def __init__(self, people: Sequence[Person]) -> None:
        self._people = people
        physiology = people[0].physiology
        self.basal_u_per_h = np.array([person.basal_u_per_h for person in people])
        self._transitions = np.array([_transition(person) for person in people])
        self._columns = np.array([_at_rest(person) for person in people])[:, :, None]
        self._states = self._columns[:, : self._transitions.shape[1]]
        self._variables = SimpleNamespace(
            **{name: self._columns[:, index, 0] for index, name in enumerate(physiology.variables)}
        )
        parameters = {
            name: np.array([getattr(person.parameters, name) for person in people])
            for name in vars(people[0].parameters)
        }
        ones = np.ones((3, len(people)))
        self.conditions = Conditions(ones[0], ones[1], ones[2], np.zeros(len(people)))
        self._equations = physiology.equations(
            SimpleNamespace(**parameters), self._variables, self.conditions
        )
        self._equations.update_flows()
        self._states[:, len(physiology.states) :] = self._columns[:, -len(physiology.flows) :]
        self._plate_g = np.zeros(len(people))
        self._bolus_u = np.zeros(len(people))
        self._eating = False

    @property
    def glucose_mg_dl(self) -> Array:
        return self._equations.glucose_mg_dl()

    def copy(self, indices: Sequence[int]) -> "Bodies":
        """Those people as they are now. An index may repeat."""
        copy = Bodies([self._people[index] for index in indices])
        copy._columns[:] = self._columns[indices]
        copy.basal_u_per_h = self.basal_u_per_h[indices]
        copy._plate_g, copy._bolus_u = self._plate_g[indices], self._bolus_u[indices]
        copy._eating = self._eating
        return copy

    def eat(self, index: int, grams: float) -> None:
        self._plate_g[index] += grams
        self._eating = True

    def bolus(self, index: int, units: float) -> None:
        """Delivered over the next minute."""
        self._bolus_u[index] += units

    def advance(self, minutes: int) -> None:
        for minute in range(minutes):
            if minute < 2:  # after the bolus, the insulin stays the same
                self._variables.insulin_u[:] = self.basal_u_per_h / 60 + self._bolus_u
                self._bolus_u.fill(0)
            if self._eating:
                self._swallow()
            self._equations.update_flows()
            self._states[:] = self._transitions @ self._columns

    def _swallow(self) -> None:
        food_g = np.minimum(self._plate_g, EATING_G_PER_MIN)
        self._equations.swallow(food_g)
        self._variables.food_g[:] = food_g
        self._plate_g -= food_g
        self._eating = bool(food_g.any())


@cache
def _transition(person: Person) -> Array:
    """The matrix that takes all the variables now to the states and the earlier flows a minute later."""
    physiology, names = person.physiology, person.physiology.variables
    matrix = np.zeros((len(names), len(names)))
    for state, terms in physiology.rates(person.parameters).items():
        for name, rate in terms.items():
            matrix[names.index(state), names.index(name)] = rate
    flows = [names.index(flow) for flow in physiology.flows]
    earlier = [names.index(f"earlier_{flow}") for flow in physiology.flows]
    # In the exponential, the places of the earlier flows stand for the trends: flow − earlier flow.
    matrix[flows, earlier] = 1
    transition: Array = expm(matrix)
    transition[:, flows] += transition[:, earlier]
    transition[:, earlier] *= -1
    transition[earlier] = np.eye(len(names))[flows]
    return transition[: len(physiology.states) + len(flows)]


@cache
def _at_rest(person: Person) -> list[float]:
    values = {**person.physiology.at_rest(person.parameters), "one": 1.0}
    return [values.get(name, 0.0) for name in person.physiology.variables]
