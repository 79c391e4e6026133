"""A model that asks for a huge follow-up at every chance, so that nothing but the gate holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bolusd.daemon.dosing.method import Advice, Forecast, Method, Situation
from bolusd.daemon.dosing.model import Model
from bolusd.safety.gate import Request

GREEDY_U = 10.0


@dataclass(frozen=True, slots=True)
class _Greedy:
    for_meals: Method

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        return self.for_meals.advise(situation, doses_u)

    def outlook(self, situation: Situation) -> Forecast | None:
        return None

    def follow_up(self, situation: Situation, doses_u: Sequence[float]) -> Advice | None:
        return Advice(Request(GREEDY_U, 0.0, None))


def greedy(model: Model) -> Model:
    return replace(model, method=_Greedy(model.method))
