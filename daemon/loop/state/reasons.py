"""The daemon's own reasons, beside the gate's."""

from bolusd.safety.delivery import Delivery, Reply, Stage
from bolusd.safety.reasons import Reason, Sentence
from bolusd.safety.records import MU_PER_U


class Hold(Sentence):
    """Grounds for giving nothing."""

    PAUSED = "Dosing was paused by {}. Allow it again with `bolusd resume`."
    CLOCK_UNSET = "This computer's clock is not set. Set it, or wait for network time."
    CLOCK_STEPPED = "This computer's clock just jumped. Check it; dosing resumes 5 min after the jump."
    JOURNAL_FAILING = "Nothing can be recorded ({}). Free space on the disk, or mend it."
    CGM_UNREACHABLE = "The CGM cannot be read ({}). Check the receiver and its link."
    FUTURE_READINGS = (
        "Several CGM readings are dated in the future, so the others may be older than they look. "
        "Check the clock and time zone of their source; dosing resumes 30 min after they stop."
    )
    PUMP_UNREACHABLE = "The pump cannot be read ({}). Check its battery, the radio and the link."
    BASAL_UNKNOWN = (
        "A percent temp basal ran on a schedule that is not known. Set basal_u_per_h in the settings."
    )
    INTERRUPTED = "A stop, pause, cancel or logged entry came before the command left. Nothing was given."
    SETTINGS_CHANGED = "{}"  # worded in settings_change.py


class Note(Sentence):
    """What became of a meal."""

    REPEATED_ID = (
        "This meal ID had its command on {}, so nothing is given now. Each meal needs an ID of its own. "
        "To change that meal or ask for its rest, use `bolusd revise`."
    )
    SAME_FOOD = (
        "This is taken for the same food as that of {}, so it counts once. "
        "If it is more food, announce it again with `--another`, as a meal of its own."
    )
    REPEAT = (
        "A like meal had only just been dosed, so this is taken for a repeat, and is not offered later. "
        "If it is more food, announce it with `--another` and a new ID, or `bolusd revise` the first."
    )
    FURTHER_PART = "This is taken for a further part of the meal of {}, which is now {:g} g in all."
    NEW_GRAMS = "These grams replace those announced for {}. If both were eaten, use `bolusd revise`."
    NOT_EATEN = (
        "This meal is marked as not eaten, so it earns no insulin. If it has had any, watch for a low."
    )
    REVISED = "The meal is changed as asked, whether or not it now gets a dose."
    LOWERED = "A person lowered this dose from {:g} U. The difference is not offered later."
    REST_WITHDRAWN = "The rest of this meal's insulin was cancelled, and is not offered."
    FOLLOW_UP = "This is a follow-up: a small correction between meals. Cancel it before exercise."
    ALREADY_CLOSED = "This decision is no longer waiting, so nothing was done. See its status."
    CANCELLED = "Cancelled, and nothing was given. For a meal, `bolusd revise` asks again."
    REPLACED = "A newer announcement or revision replaced this proposal. See `bolusd status`."
    DISPLACED = (
        "This replaces the proposal for meal {}. "
        "If that was eaten too, and its grams are not among these, use `bolusd revise` on it."
    )
    RESTARTED = "The daemon restarted before this was confirmed. Ask again with `bolusd revise`."
    SCHEDULED_MEAL = "This meal is scheduled. Confirm only if it is being eaten."
    SECOND_OFFER = "This meal is short of insulin, and this is the rest. Confirm only if it was eaten."
    EARLIER_UNCOVERED = (
        "An earlier meal, {}, is missing insulin. If this is that meal again, cancel this and use "
        "`bolusd revise` on that one, so that its rise is not dosed as well."
    )
    ADVICE_ONLY = "The mode is advise, so nothing goes to the pump. Any dose is for a person to give."
    NOT_SENT = "The command never left ({}), so nothing was given. A meal is offered its dose again."
    DELIVERY_UNCERTAIN = (
        "The pump may or may not have given this dose ({}). It counts in full: do not repeat it. "
        "If its history does not settle it, record what its screen shows with `bolusd settle`."
    )
    NOT_DELIVERED = "The pump did not give this dose. Check the pump; a meal is then offered its dose again."
    PARTLY_DELIVERED = (
        "The pump gave only {:g} of {:g} U. Check the pump and the set; a meal is then offered the rest."
    )
    DELIVERED_DESPITE_ERROR = (
        "The pump answered with an error, but its history shows the dose. Do not repeat it."
    )


def outcome(delivery: Delivery, detail: str) -> Reason | None:
    """What a person should know of a delivery, unless it is going as planned."""
    if delivery.stage is Stage.SENT:
        return None
    if delivery.delivered_mu is None:
        return Note.DELIVERY_UNCERTAIN.reason(detail or "no record yet")
    if delivery.reply is Reply.NOT_SENT:
        return Note.NOT_SENT.reason(detail)
    if delivery.delivered_mu == 0:
        return Note.NOT_DELIVERED.reason()
    if delivery.delivered_mu < delivery.programmed_mu:
        return Note.PARTLY_DELIVERED.reason(
            delivery.delivered_mu / MU_PER_U, delivery.programmed_mu / MU_PER_U
        )
    return Note.DELIVERED_DESPITE_ERROR.reason() if delivery.reply is Reply.REFUSED else None
