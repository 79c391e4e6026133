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
    NO_GLUCOSE = "There is no CGM reading. Check the sensor and its link."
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
    FORECAST_LOW = "Reduced, as more insulin would take the forecast under {:g} mg/dL. Watch for a low."
    IOB_SUBTRACTED = "Reduced by {:.2f} U of insulin on board. Let that insulin act."
    BELOW_TARGET = "Reduced by {:.2f} U, as glucose is under the target. Watch for a low."
    MAX_BOLUS = "Held to the maximum bolus of {:g} U. Watch glucose after the meal."
    MAX_IOB = "Held to keep insulin on board within {:g} U. Let the earlier insulin act."
    MAX_HOURLY = "Held to keep commanded insulin within {:g} U an hour. Wait before dosing again."
    PUMP_MAX_BOLUS = "Held to the pump's own maximum of {:g} U. Watch glucose after the meal."
    TOO_SOON = (
        "A bolus was commanded under {:g} min ago. Wait, then announce the meal again if it needs insulin."
    )
    LIKE_MEAL = "A like meal was dosed in the last hour. Confirm only if this is another meal."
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
    PROPOSAL_EXPIRED = "The proposal expired. Announce the meal again."
    PROPOSAL_VOIDED = (
        "Insulin was given after this proposal, so it is void. Announce the meal again if needed."
    )
