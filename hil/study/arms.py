"""The arms: who doses the meals."""

from dataclasses import dataclass, field, replace

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.method import Method
from bolusd.daemon.dosing.situation import READINGS_S, situation_at
from bolusd.daemon.dosing.stepwise import PUBLISHED, RELATIVE, Stepwise
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import clean
from bolusd.daemon.learning.stepwise import fit_unvalidated
from bolusd.daemon.learning.train import train
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.calculator import calculated_u
from bolusd.hil.patients.diets import Serving
from bolusd.hil.study.ward import LIMITS, Answer, Chart
from bolusd.safety.glucose import READING_PERIOD_S, read_trace
from bolusd.safety.limits import Limits
from bolusd.safety.records import Meal

CALCULATOR, TUNED, RESPONSE = "calculator", "tuned-calculator", "response"
PRESETS = {"stepwise-published": PUBLISHED, "stepwise-relative": RELATIVE}
ARMS = {
    CALCULATOR: "carbs / CR + (glucose − 140) / CF − 4-hour IOB, with the person's own CR and CF, and no gate",
    TUNED: "the same, with the CR that in hindsight gives this person the most time in range in this protocol",
    "stepwise-published": "the paper's method with its Table 1, which includes a maximum of 15 U",
    "stepwise-relative": "the paper's method with the penalty on insulin relative to the mean training dose",
    RESPONSE: "the product's default method",
}
PUBLISHED_LIMITS = replace(LIMITS, max_bolus_u=15)
SHOWN_READINGS = int(READINGS_S / READING_PERIOD_S) + 2


@dataclass(frozen=True, slots=True)
class ByCalculator:
    """The person's own CR and CF, with the CR divided by `strength`. No gate holds it back."""

    person: Person
    strength: float = 1.0

    def __call__(self, chart: Chart, serving: Serving, now_s: float) -> Answer:
        newest = chart.readings(1)[0]
        dose_u = calculated_u(self.person, serving.announced_g, newest, chart.boluses, now_s, self.strength)
        return Answer(round(dose_u * serving.dose_factor, 1))


@dataclass(frozen=True, slots=True)
class ByProduct:
    """The product's decision and gate, told nothing but the chart. The person confirms every proposal."""

    method: Method
    use_carbs: bool = True
    limits: Limits = LIMITS
    offers_again: bool = True
    failed_validation: bool = False

    def __call__(self, chart: Chart, serving: Serving, now_s: float) -> Answer:
        history = _as_told(chart.history(SHOWN_READINGS), self.use_carbs)
        carbs_g = serving.announced_g if self.use_carbs else None
        situation = situation_at(
            history, now_s, carbs_g, self.limits, meal_time_s=chart.time_at(serving.minute)
        )
        dose_u = decide(situation, self.method, self.limits).dose_u
        if dose_u > 0:
            return Answer(dose_u)
        for_glucose = bool(read_trace(situation.snapshot.readings, now_s, self.limits).refusals)
        return Answer(0.0, refused=True, offer_again=for_glucose and self.offers_again)


@dataclass
class Learner:
    """Trains on one week of one chart, and only once for each kind of model."""

    history: History
    use_carbs: bool
    _response: ByProduct | None = field(default=None, init=False)
    _stepwise: Stepwise | None = field(default=None, init=False)

    def doser(self, arm: str) -> ByProduct:
        history = _as_told(self.history, self.use_carbs)
        if arm in PRESETS:
            # Without the product's fallback for a model that fails validation, so that the method itself shows.
            self._stepwise = self._stepwise or fit_unvalidated(
                clean(history, None, self.use_carbs), self.use_carbs
            )
            limits = PUBLISHED_LIMITS if PRESETS[arm] is PUBLISHED else LIMITS
            return ByProduct(replace(self._stepwise, preset=PRESETS[arm]), self.use_carbs, limits)
        if self._response is None:
            model = train(history, RESPONSE, self.use_carbs)
            self._response = ByProduct(
                model.method, self.use_carbs, failed_validation=model.validation.failed
            )
        return self._response


def _as_told(history: History, use_carbs: bool) -> History:
    if use_carbs:
        return history
    return replace(history, meals=tuple(Meal(meal.time_s, None) for meal in history.meals))
