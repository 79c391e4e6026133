"""The product as an arm: the real controller, gate and journal, stepped as in `bolusd-hil lockstep`."""

import logging
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.own.method import METHOD_FAILED
from bolusd.daemon.history.records import History
from bolusd.daemon.loop.controller.between_meals import FOLLOW_UP_EVERY_S
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.journal.entries import Source, Status
from bolusd.daemon.loop.state.state import LOOK_BACK_S
from bolusd.daemon.settings import CalculatorSettings, CgmSettings, PumpSettings, Settings
from bolusd.hil.lockstep.lockstep import Lockstep
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.hil.study.chart import Chart, Doser
from bolusd.safety.glucose import READING_PERIOD_S
from bolusd.safety.limits import AHEAD_MIN, FOLLOW_UP_FROM_MG_DL, FOLLOW_UP_GAP_S, GUARD_AHEAD_MG_DL, Limits
from bolusd.safety.records import Meal

# The same for everybody, and the widest that the settings allow: these adults need up to 17 U a meal.
LIMITS = Limits(max_bolus_u=25, max_iob_u=50)
COUNTS = {
    "refusals": "Meals refused",
    "second_offers": "Offered again",
    "failed_validation": "Failed models",
    "function_failures": "Function failed",
}
BY = "patient"
_NOWHERE = Path("/nonexistent")  # lockstep opens no device, and is handed its model

# Or thousands of virtual alarms would reach the terminal.
logging.getLogger("bolusd.daemon.loop").addHandler(logging.NullHandler())


def settings_for(person: Person) -> Settings:
    """With the ratios that a clinician would give, and nothing else of the person."""
    return Settings(
        LIMITS,
        CgmSettings("serial", _NOWHERE),
        PumpSettings("serial", _NOWHERE, "000000"),
        "UTC",
        model=_NOWHERE,
        calculator=CalculatorSettings(person.carb_ratio_g_per_u, person.settable_correction_mg_dl_per_u),
    )


def as_told(history: History, use_carbs: bool) -> History:
    if use_carbs:
        return history
    return replace(history, meals=tuple(Meal(meal.time_s, None) for meal in history.meals))


@dataclass(frozen=True, slots=True)
class Setup:
    settings: Settings
    model: Model
    takes_offers: bool = True  # whether the person confirms the later offer for a meal that was refused
    skips_idle_turns: bool = True  # and the alarms, to which nobody listens here


class ByProduct(Doser):
    """The person gives the commands, and confirms every proposal while awake."""

    def __init__(self, chart: Chart, setup: Setup) -> None:
        super().__init__(chart)
        self._setup = setup
        self._started: Lockstep | None = None
        self._is_waiting = False  # for a meal's rest, or for a proposal to lapse
        validation = getattr(setup.model.method, "validation", None)
        self.counts["failed_validation"] = bool(validation and validation.failed)

    def use_model(self, model: Model) -> None:
        self._controller.use_model(model)

    def on_reading(self, now_s: float) -> None:
        if self._started:
            self._started.move(now_s, self.chart.mg_dl[-1])
            return
        history = as_told(self.chart.history(now_s - LOOK_BACK_S), self._setup.model.use_carbs)
        self._started = Lockstep(self._setup.settings, history, self._setup.model, in_memory=True)

    def act_unasked(self, now_s: float, awake: bool) -> None:
        if (
            not self._setup.skips_idle_turns
            or self._is_waiting
            or self._may_follow_up(now_s)
            or self._may_guard()
        ):
            self._turn_and_attend(now_s, awake)

    def on_meal(self, now_s: float, serving: Serving, announced_g: float) -> None:
        carbs_g = min(announced_g, LIMITS.max_carbs_g) if self._setup.model.use_carbs else None
        self._lockstep.move(now_s)
        case = self._controller.meal(carbs_g, by=BY, ago_min=serving.late_min)
        if case.status is Status.PROPOSED:
            case = self._controller.confirm(case.decided.id, BY)
        self.counts["refusals"] += case.status is Status.REFUSED
        for reason in case.reasons:
            if reason.code == METHOD_FAILED:
                self.counts["function_failures"] += 1
                _tell_once(f"{self._setup.settings.method}: {reason.message}")
        self._turn_and_attend(now_s, awake=True)

    def on_logged_food(self, now_s: float, carbs_g: float) -> None:
        self._turn()
        self._controller.log(None, carbs_g, BY)
        self._turn_and_attend(now_s, awake=True)

    def on_keypad(self, now_s: float, units: float) -> None:
        self._lockstep.pump.keypad(units)
        self._turn_and_attend(now_s, awake=True)

    def close(self) -> None:
        self._controller.desk.close()
        self._lockstep.close()

    @property
    def _lockstep(self) -> Lockstep:
        assert self._started, "a reading comes first"
        return self._started

    @property
    def _controller(self) -> Controller:
        return self._lockstep.controller

    def _turn(self) -> None:
        self._lockstep.turn(with_alarms=not self._setup.skips_idle_turns)

    def _turn_and_attend(self, now_s: float, awake: bool) -> None:
        controller, pump = self._controller, self._lockstep.pump
        self._turn()
        for case in controller.state.proposals if awake else ():
            is_offer = case.decided.source is not Source.FOLLOW_UP
            if self._setup.takes_offers or not is_offer:
                self.counts["second_offers"] += is_offer
                controller.confirm(case.decided.id, BY)
        if controller.state.unsettled:
            self._turn()
        self._is_waiting = bool(controller.state.proposals or controller.snapshots.intake().short(now_s))
        self.chart.add_bolus(now_s, pump.take_bolus_u())
        self.chart.set_basal(now_s, pump.basal_u_per_h)

    # These two decide no dose. They only spare the controller the turns in which it is sure to do nothing.

    def _may_follow_up(self, now_s: float) -> bool:
        boluses = self.chart.boluses
        return (
            self._setup.settings.follow_up
            and now_s % FOLLOW_UP_EVERY_S < READING_PERIOD_S
            and self.chart.mg_dl[-1] >= FOLLOW_UP_FROM_MG_DL
            and not (boluses and now_s + READING_PERIOD_S - boluses[-1].time_s <= FOLLOW_UP_GAP_S)
        )

    def _may_guard(self) -> bool:
        if not self._setup.settings.low_guard:
            return False
        *earlier, newest = self.chart.mg_dl[-4:]
        falls_mg_dl = [(mg_dl - newest) / readings for readings, mg_dl in enumerate(reversed(earlier), 1)]
        lowest_ahead_mg_dl = newest - max([0, *falls_mg_dl]) * AHEAD_MIN / PERIOD_MIN
        return lowest_ahead_mg_dl <= GUARD_AHEAD_MG_DL or not self.chart.basal[-1].u_per_h


@cache
def _tell_once(message: str) -> None:
    print(message, file=sys.stderr)
