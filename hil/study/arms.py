"""The arms: who doses."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.stepwise import PUBLISHED, RELATIVE, Stepwise
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import clean
from bolusd.daemon.learning.stepwise import fit_unvalidated
from bolusd.daemon.learning.train import train
from bolusd.daemon.method_address import is_address
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.calculator import pump_calculated_u
from bolusd.hil.study.life import Hire
from bolusd.hil.study.product import LIMITS, ByProduct, Setup, as_told, settings_for
from bolusd.hil.study.rivals import ByCalculator, ByRules

CALCULATOR, TUNED, PUMP_CALCULATOR = "calculator", "tuned-calculator", "pump-calculator"
RULES_AWAKE, RULES_GUARD = "rules-awake", "rules-guard"
RESPONSE, FOLLOW_UPS, AUTO, AUTO_NO_FOLLOW_UPS = "response", "follow-ups", "auto", "auto-no-follow-ups"
PRESETS = {"stepwise-published": PUBLISHED, "stepwise-relative": RELATIVE}
RIVALS = {
    CALCULATOR: "The paper's calculator: carbs / CR + (glucose − 140) / CF − 4-hour insulin on board",
    TUNED: "That calculator, with the CR that in hindsight gives this person the most time in range",
    PUMP_CALCULATOR: "A pump's calculator, which aims at 120 mg/dL and takes earlier insulin off the correction alone",
    RULES_AWAKE: "The pump calculator, with corrections by a fixed rule while the person is awake",
    RULES_GUARD: "The pump calculator, with those corrections by day and night, and a basal that stops before a low",
}
ARMS = {
    **RIVALS,
    "stepwise-published": "The paper's method with its Table 1, which includes a maximum of 15 U",
    "stepwise-relative": "The paper's method with the penalty on insulin relative to the mean training dose",
    RESPONSE: "bolusd as it comes: its default method, and one dose a meal",
    FOLLOW_UPS: "bolusd with follow-up doses, which the person confirms while awake",
    AUTO: "bolusd in mode auto, with follow-up doses by day and night and the low guard",
    AUTO_NO_FOLLOW_UPS: "bolusd in mode auto, with the low guard but no follow-up doses",
}
LABELS = {
    PUMP_CALCULATOR: "Pump calculator",
    RESPONSE: "bolusd, one dose a meal",
    RULES_AWAKE: "Rules: corrections while awake",
    FOLLOW_UPS: "bolusd, follow-ups while awake",
    RULES_GUARD: "Rules: day and night, low guard",
    AUTO: "bolusd, day and night, low guard",
}
PAPER_ARMS = (CALCULATOR, TUNED, *PRESETS, RESPONSE)
EVERYDAY_ARMS = (PUMP_CALCULATOR, RESPONSE, RULES_AWAKE, FOLLOW_UPS, RULES_GUARD, AUTO)
PUBLISHED_LIMITS = replace(LIMITS, max_bolus_u=15)


def describe(arm: str) -> str:
    return ARMS.get(arm, "Your own function, through bolusd's controller and gate")


@dataclass
class Pupil:
    """One person's week of learning, from which each kind of model is trained once."""

    person: Person
    history: History
    use_carbs: bool

    @cached_property
    def model(self) -> Model:
        return train(as_told(self.history, self.use_carbs), RESPONSE, self.use_carbs)

    @cached_property
    def stepwise(self) -> Stepwise:
        """Without the product's fallback for a model that fails validation, so that the method itself shows."""
        return fit_unvalidated(
            clean(as_told(self.history, self.use_carbs), None, self.use_carbs), self.use_carbs
        )


def rival(arm: str, person: Person, tuned_strength: float = 1.0) -> Hire:
    rivals: dict[str, Hire] = {
        CALCULATOR: partial(ByCalculator, person=person),
        TUNED: partial(ByCalculator, person=person, strength=tuned_strength),
        PUMP_CALCULATOR: partial(ByCalculator, person=person, formula=pump_calculated_u),
        RULES_AWAKE: partial(ByRules, person=person, day_and_night=False),
        RULES_GUARD: partial(ByRules, person=person, day_and_night=True),
    }
    return rivals[arm]


def hire(arm: str, pupil: Pupil, takes_offers: bool = True) -> Hire:
    return partial(ByProduct, setup=replace(setup_of(arm, pupil), takes_offers=takes_offers))


def setup_of(arm: str, pupil: Pupil) -> Setup:
    settings, model = settings_for(pupil.person), pupil.model
    if preset := PRESETS.get(arm):
        method = replace(pupil.stepwise, preset=preset)
        return Setup(
            replace(settings, limits=PUBLISHED_LIMITS if preset is PUBLISHED else LIMITS),
            replace(model, name="stepwise", method=method),
        )
    if arm == RESPONSE:
        return Setup(settings, model)
    if arm == FOLLOW_UPS:
        return Setup(replace(settings, follow_up=True), model)
    if arm in (AUTO, AUTO_NO_FOLLOW_UPS):
        return Setup(replace(settings, mode="auto", follow_up=arm == AUTO, low_guard=True), model)
    if is_address(arm):
        return Setup(replace(settings, method=arm), model)
    raise ValueError(f"there is no arm {arm!r}")
