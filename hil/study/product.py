"""The product as an arm: the real controller, gate and journal, stepped as in `bolusd-hil lockstep`."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

from bolusd.daemon.dosing.model import Model
from bolusd.daemon.history.records import History
from bolusd.daemon.loop.state.state import LOOK_BACK_S
from bolusd.daemon.settings import CalculatorSettings, CgmSettings, PumpSettings, Settings
from bolusd.hil.lockstep.lockstep import Lockstep
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.diets import Serving
from bolusd.hil.study.chart import Chart, Doser
from bolusd.safety.limits import OFFER_AGAIN_S, Limits
from bolusd.safety.records import Meal

# The same for everybody, and the widest that the settings allow: these adults need up to 17 U a meal.
LIMITS = Limits(max_bolus_u=25, max_iob_u=50)
COUNTS = {"refusals": "Meals refused", "second_offers": "Offered again", "failed_validation": "Failed models"}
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
    skips_idle_turns: bool = True


class ByProduct(Doser):
    """The person gives the commands, and confirms every proposal while awake."""

    def __init__(self, chart: Chart, setup: Setup) -> None:
        super().__init__(chart)
        self._setup = setup
        self._started: Lockstep | None = None
        self._busy_until_s = -math.inf
        validation = getattr(setup.model.method, "validation", None)
        self.counts["failed_validation"] = bool(validation and validation.failed)

    def use_model(self, model: Model) -> None:
        self._lockstep.controller.use_model(model)

    def on_reading(self, now_s: float) -> None:
        if self._started:
            self._started.move(now_s, self.chart.mg_dl[-1])
            return
        history = as_told(self.chart.history(now_s - LOOK_BACK_S), self._setup.model.use_carbs)
        self._started = Lockstep(self._setup.settings, history, self._setup.model, in_memory=True)

    def act_unasked(self, now_s: float, awake: bool) -> None:
        if self._may_act(now_s) or not self._setup.skips_idle_turns:
            self._lockstep.turn()
            self._attend(now_s, awake)

    def on_meal(self, now_s: float, serving: Serving, announced_g: float) -> None:
        grams = [f"{min(announced_g, LIMITS.max_carbs_g)}"] if self._setup.model.use_carbs else []
        self._lockstep.advance(now_s)
        decision = self._lockstep.run(["meal", *grams])
        if decision["status"] == "proposed":
            decision = self._lockstep.run(["confirm", decision["id"]])
        if decision["status"] == "refused":
            self.counts["refusals"] += 1
            self._busy_until_s = now_s + OFFER_AGAIN_S
        self._attend(now_s, awake=True)

    def on_logged_food(self, now_s: float, carbs_g: float) -> None:
        self._lockstep.turn()
        self._lockstep.run(["log", "--carbs", f"{carbs_g}"])
        self._attend(now_s, awake=True)

    def on_keypad(self, now_s: float, units: float) -> None:
        self._lockstep.pump.keypad(units)
        self._note_insulin(now_s)

    def close(self) -> None:
        self._lockstep.close()

    @property
    def _lockstep(self) -> Lockstep:
        assert self._started, "a reading comes first"
        return self._started

    def _may_act(self, now_s: float) -> bool:
        """False only where a turn of the loop could change no dose."""
        return now_s <= self._busy_until_s

    def _attend(self, now_s: float, awake: bool) -> None:
        for case in self._lockstep.controller.state.proposals if awake else ():
            if self._setup.takes_offers:
                self.counts["second_offers"] += 1
                self._lockstep.run(["confirm", case.decided.id])
        self._note_insulin(now_s)

    def _note_insulin(self, now_s: float) -> None:
        self.chart.add_bolus(now_s, self._lockstep.pump.take_bolus_u())
        self.chart.set_basal(now_s, self._lockstep.pump.basal_u_per_h)
