"""A model that asks for far too much at every chance, so that nothing but the gate holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bolusd.daemon.dosing.method import Advice, Forecast, Method, Situation
from bolusd.daemon.dosing.model import Model
from bolusd.safety.gate import Request

GREEDY_U = 25.0


@dataclass(frozen=True, slots=True)
class _Greedy:
    method: Method
    greedy_for: str

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        advice = self.method.advise(situation, doses_u)
        if self.greedy_for != "meals":
            return advice
        return replace(advice, request=replace(advice.request, wanted_u=GREEDY_U))

    def outlook(self, situation: Situation) -> Forecast | None:
        return None

    def follow_up(self, situation: Situation, doses_u: Sequence[float]) -> Advice | None:
        return Advice(Request(GREEDY_U, 0.0, None))


def greedy(model: Model, greedy_for: str) -> Model:
    return replace(model, method=_Greedy(model.method, greedy_for))
