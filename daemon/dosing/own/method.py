"""A researcher's function as a dosing method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from bolusd.daemon.dosing.method import Advice, CannotAdvise, Method, Situation, newest_reading
from bolusd.daemon.dosing.own.record import Record
from bolusd.safety.facts import Request
from bolusd.safety.glucose import is_future
from bolusd.safety.limits import Limits
from bolusd.safety.reasons import Reason
from bolusd.safety.records import MINUTE_S

METHOD_FAILED = "method_failed"


@dataclass(frozen=True, slots=True)
class Answer:
    units: float = 0.0
    failure: str | None = None  # a clause that starts with "it"


@dataclass(frozen=True, slots=True)
class OwnAnswers:
    """What the journal keeps of a function's part in one decision."""

    address: str
    source_sha256: str
    answers: tuple[Answer, ...]

    def replayed(self, usual: Method | None, limits: Limits) -> "OwnMethod":
        """It answers from this record. A journal can be forged, so the code that it names is never run."""
        left = iter(self.answers)
        return OwnMethod(
            lambda _: next(left, Answer(failure="it has no answer in the journal")), usual, limits
        )


@dataclass(frozen=True, slots=True)
class OwnMethod:
    """For one decision, which may ask several times. `answers` keeps them, so that a replay needs no code.

    `usual` is the method that would dose otherwise. It gives the habitual dose and the forecast, by which the gate
    holds any method. Without one the habit is zero, so that wherever the gate falls back on it there is no dose.
    """

    ask: Callable[[Record], Answer]
    usual: Method | None
    limits: Limits
    answers: list[Answer] = field(default_factory=list)

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        usual = Advice(Request(0.0, 0.0, None))
        with suppress(CannotAdvise):
            usual = self.usual.advise(situation, doses_u) if self.usual else usual
        habitual_u = usual.request.habitual_u
        request = Request(
            self._units(situation, habitual_u), habitual_u, None, usual_large_g=usual.request.usual_large_g
        )
        return Advice(request, usual.forecast_at)

    def _units(self, situation: Situation, habitual_u: float) -> float:
        snapshot, newest = situation.snapshot, newest_reading(situation.snapshot)
        if newest is None:
            return 0.0  # the gate refuses, and says why
        # One failure settles the decision, which must not wait for a hung function twice.
        if not (self.answers and self.answers[-1].failure):
            record = Record(
                time_s=snapshot.now_s,
                utc_offset_s=situation.utc_offset_s,
                carbs_g=situation.meal.carbs_g,
                ago_min=(snapshot.now_s - situation.meal.time_s) / MINUTE_S,
                glucose_mg_dl=newest.mg_dl,
                iob_u=snapshot.iob_u(self.limits),
                habitual_u=habitual_u,
                readings=tuple(one for one in snapshot.readings if not is_future(one, snapshot.now_s)),
                boluses=tuple(sorted(snapshot.boluses, key=lambda bolus: bolus.time_s)),
                meals=situation.earlier_meals,
            )
            self.answers.append(self.ask(record))
        if failure := self.answers[-1].failure:
            message = f"The dosing function gave no dose: {failure}. Mend it, and start again."
            raise CannotAdvise(Reason(METHOD_FAILED, message))
        return self.answers[-1].units
