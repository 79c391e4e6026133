"""Every cause of a refusal, a reduction or a warning, with what to do next."""

from dataclasses import dataclass
from enum import StrEnum


@dataclass(frozen=True, slots=True)
class Reason:
    code: str
    message: str


class Sentence(StrEnum):
    """The code is the name in lower case, and the value is its sentence."""

    @property
    def code(self) -> str:
        return self.name.lower()

    def reason(self, *values: object) -> Reason:
        return Reason(self.code, self.format(*values))


class Rule(Sentence):
    NOT_FINITE = "A number behind this dose is not finite. Check the input and the model."
    CARBS_OUT_OF_BOUNDS = "Carbohydrate must be from 0 to {:g} g. Check the amount and enter it again."
    NO_GLUCOSE = "There is no CGM reading. Check the sensor, its link and the clocks."
    STALE_GLUCOSE = "The newest CGM reading is {:.0f} min old. Check the sensor, its link and the clocks."
    LOW_GLUCOSE = "Glucose is under {:g} mg/dL. Treat the low first."
    SENSOR_ERROR = "The CGM reports an error or a deep low. Check with a meter, and treat any low."
    FUTURE_READING = "A reading dated in the future was set aside. Check the CGM's clock."
    FALLING_FAST = (
        "Glucose is falling fast towards a low, so there is no correction. Check before you confirm."
    )
    RECENT_LOW = "Glucose was low in the last 30 min, so there is no correction. Check before you confirm."
    FLAT_TRACE = "The CGM trace is too flat to trust, so there is no correction. Check with a meter."
    JUMPING_TRACE = "The CGM trace jumped, so there is no correction. Check with a meter."
    HIGH_MARKER = "The CGM reads HIGH, so there is no correction. Check glucose and ketones with a meter."
    SENSOR_GAP = "The CGM has sent under 30 min of readings since a gap, so there is no correction. Check with a meter."
    NOISY_SENSOR = "The CGM says that its signal is noisy, so there is no correction. Check with a meter."
    METER_DISAGREES = (
        "The CGM read far above a meter value, so there is no correction for 2 h. See to the sensor."
    )
    MEAL_TOO_OLD = "This meal began over 4 h ago, so it gets no dose. Watch glucose."
    MEAL_HAD_INSULIN = "This meal has had {:g} U, so only the rest is considered. Check that this is right."
    MEAL_CAP = "Held to keep all of this meal's insulin within {:.2f} U. Watch glucose after the meal."
    METHOD_CEILING = "Held to the most that this person's habit and present glucose justify. Watch glucose."
    LOGGED_FOOD = "Held, as food that was logged or not fully dosed earns no insulin here. Watch glucose."
    LATE_MEAL = "This meal began over 10 min ago. Confirm only if it was eaten."
    FURTHER_DOSE = "This would be a further dose for one meal. Confirm only if the meal still needs it."
    LARGE_MEAL = "This meal is over {:.0f} g, which is unusually large. Check the grams before you confirm."
    RETRACTED_INSULIN = (
        "A logged dose was retracted, and is not counted. Confirm only if it really was not given."
    )
    FORECAST_LOW = "Reduced, as more insulin would take the forecast under {:g} mg/dL. Watch for a low."
    IOB_SUBTRACTED = "Reduced by {:.2f} U of insulin on board. Let that insulin act."
    BELOW_TARGET = "Reduced by {:.2f} U, as glucose is under the target. Watch for a low."
    MAX_BOLUS = "Held to the maximum bolus of {:g} U. Watch glucose after the meal."
    MAX_IOB = "Held to keep insulin on board within {:g} U. Let the earlier insulin act."
    MAX_HOURLY = "Held to keep commanded insulin within {:g} U an hour. Wait before dosing again."
    PUMP_MAX_BOLUS = "Held to the pump's own maximum of {:g} U. Watch glucose after the meal."
    TOO_SOON = (
        "A bolus was commanded under {:g} min ago. A meal that still needs insulin is offered it later."
    )
    LIKE_MEAL = (
        "A like meal was dosed in the last 2 h. Confirm only if this is another meal; "
        "to change that one, use `bolusd revise`."
    )
    ZERO_DOSE = "The dose comes to less than one pump step. Give no insulin now, and watch glucose."
    NO_PUMP = "The pump has not answered. Check its battery, the radio and the link."
    PUMP_SUSPENDED = "The pump is suspended. Resume it on the pump, then try again."
    PUMP_BOLUSING = "The pump is giving a bolus. Wait until it ends."
    PUMP_ALARM = "The pump is in alarm ({}). Deal with it on the pump."
    PUMP_HISTORY_UNREADABLE = (
        "The pump's history may lack insulin ({}). If this lasts, dose on the pump itself: "
        "it clears once the doubtful records are 10 h old."
    )
    PUMP_HISTORY_STALE = "The pump was last read over 5 min ago. Check its battery, the radio and the link."
    PUMP_CLOCK = "The pump's clock and this computer's differ by {:.0f} s. Set the one that is wrong."
    RESERVOIR_SHORT = "The reservoir holds only {:g} U. Refill it."
    RESERVOIR_DROP = (
        "The reservoir fell by {:.2f} U that history does not explain. "
        "Check the pump, then record what it gave with `bolusd settle`."
    )
    RESERVOIR_RISE = (
        "The reservoir was refilled, yet history does not show it and may lack boluses too. "
        "Check the pump, then record any that are missing with `bolusd settle`."
    )
    UNSETTLED_DELIVERY = (
        "The last bolus of {:g} U is not yet in the pump's history. Do not repeat it. "
        "Wait; if this lasts, record what the pump's screen shows with `bolusd settle`."
    )
    PROPOSAL_EXPIRED = "The proposal expired. If the meal needs insulin, ask again with `bolusd revise`."
    PROPOSAL_VOIDED = (
        "Insulin was given after this proposal, so it is void. Ask again with `bolusd revise` if needed."
    )
    MAX_FOLLOW_UP = "Held to the largest follow-up of {:g} U. Watch glucose."
    MAX_FOLLOW_UPS = "Held to keep follow-ups within {:g} U in 4 h. Check with a meter if glucose stays high."
    FOLLOW_UP_NEED = (
        "Held to what the clinician's correction factor allows, less insulin on board. Let it act."
    )
    FOLLOW_UP_DOUBT = "There is no follow-up while the CGM trace is in doubt. Check with a meter."
    FOLLOW_UP_NOT_HIGH = "There is no follow-up under 130 mg/dL. Nothing needs doing."
    FOLLOW_UP_TOO_SOON = "There is no follow-up within 30 min of a bolus or of the last proposal. Wait."
    FOLLOW_UP_AFTER_LOW = "There is no follow-up within 60 min of a low. Wait."
    FOLLOW_UP_DECLINED = "There is no follow-up within 3 h of a dose that was lowered or cancelled. Wait."
    FOLLOW_UP_BASAL_STOPPED = "There is no follow-up while the basal is stopped. Wait."
    FOLLOW_UP_MEAL_SHORT = "There is no follow-up while a meal is short of insulin. See to that meal."
    FOLLOW_UP_RETRACTED = "There is no follow-up while a retracted dose would still act. Wait."
    GUARD_UNSUPPORTED = "This pump cannot take the low guard's command. Treat lows with food."
    GUARD_NOT_NEEDED = "Glucose does not call for a change of the basal. Nothing needs doing."
    GUARD_LEAVES_ALONE = "A temporary basal is already set, and is left alone. Check it on the pump."
    GUARD_SPENT = (
        "The basal has been stopped for as long as the low guard may stop it: 2 h in any 2.5 h. "
        "Check with a meter, and treat any low with food."
    )


def unsettled(dose_u: float, is_under_way: bool) -> Reason:
    """One rule, but a bolus that the pump has accepted and has had no time to record is no fault."""
    if not is_under_way:
        return Rule.UNSETTLED_DELIVERY.reason(dose_u)
    message = f"A bolus of {dose_u:g} U is under way. Wait until the pump has recorded it."
    return Reason(Rule.UNSETTLED_DELIVERY.code, message)
