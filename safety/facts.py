"""What the gate is asked, and what it knows when it answers. All of it is plain numbers."""

from dataclasses import dataclass

from bolusd.safety.delivery import Delivery
from bolusd.safety.insulin import insulin_on_board_u
from bolusd.safety.limits import DEFAULT_STEPS, Limits
from bolusd.safety.reasons import Reason
from bolusd.safety.records import Dose, Meal, PumpState, Reading, StepBand, TempBasal


@dataclass(frozen=True, slots=True)
class MealAccount:
    """Where the meal in question stands."""

    began_s: float  # the earliest time that it was ever given
    had: tuple[Dose, ...] = ()  # its insulin so far, which is also among the snapshot's boluses
    cap_u: float | None = None  # on all its insulin together; None while this dose is the one that sets it


@dataclass(frozen=True, slots=True)
class Request:
    """What dosing asks for. The gate only ever gives less, and it alone takes insulin on board off."""

    wanted_u: float
    habitual_u: float  # for this meal with no correction
    # None where a trusted forecast already holds the present glucose. Otherwise the gate takes insulin
    # on board, and any negative correction by this factor, off `wanted_u`.
    correction_mg_dl_per_u: float | None
    forecast_limit_u: float | None = None  # the most that keeps the mean forecast above the low limit
    less_iob: bool = False  # the forecast is trusted, but knows nothing of earlier insulin
    ceiling_u: float | None = None  # the method's own bound on the meal, before insulin on board comes off
    spoken_for_u: float = 0.0  # insulin on board that earlier meals still need, and the ceiling keeps
    without_food_u: float | None = None  # the dose there would be without food that had no dose of ours
    usual_large_g: float | None = None
    meal: MealAccount | None = None
    follow_up_mg_dl_per_u: float | None = None  # the clinician's factor, which marks a follow-up


@dataclass(frozen=True, slots=True)
class Rig:
    """What only a running daemon knows: its pump and its journal."""

    pump: PumpState | None
    deliveries: tuple[Delivery, ...] = ()
    unexplained_mu: int = 0
    holds: tuple[Reason, ...] = ()  # the daemon's own grounds for giving nothing, such as a pause
    stops: tuple[TempBasal, ...] = ()  # of the basal, by the low guard; one in doubt counts in full
    follow_up_s: float | None = None  # when the last follow-up was proposed
    declined_s: float | None = None  # when a person last lowered or cancelled a meal's dose
    meal_is_short: bool = False
    bolus_s: float | None = None  # when the pump last began a bolus, even one that gave nothing


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The world at one moment. With no `rig` the gate can advise, but approves nothing."""

    now_s: float
    readings: tuple[Reading, ...]
    boluses: tuple[Dose, ...] = ()  # from every source, our own unsettled ones in full
    extra_basal: tuple[Dose, ...] = ()
    dosed_meals: tuple[Meal, ...] = ()  # other than the meal in question, and dated at their dose
    rig: Rig | None = None
    meters: tuple[Reading, ...] = ()
    retracted: tuple[Dose, ...] = ()

    @property
    def steps(self) -> tuple[StepBand, ...]:
        return self.rig.pump.steps if self.rig and self.rig.pump else DEFAULT_STEPS

    def iob_u(self, limits: Limits) -> float:
        return insulin_on_board_u((*self.boluses, *self.extra_basal), self.now_s, limits)

    def retracted_iob_u(self, limits: Limits) -> float:
        return insulin_on_board_u(self.retracted, self.now_s, limits)
