"""The daemon's own reasons, beside the gate's."""

from bolusd.safety.delivery import Delivery, Reply, Stage
from bolusd.safety.reasons import Reason, Sentence
from bolusd.safety.records import MU_PER_U

# A meal refused for one of these has probably been eaten all the same.
UNCOVERING_CODES = frozenset(
    {"low_glucose", "sensor_error", "no_glucose", "stale_glucose", "cgm_unreachable"}
)


class Hold(Sentence):
    """Grounds for giving nothing."""

    PAUSED = "Dosing was paused by {}. Allow it again with `bolusd resume`."
    CLOCK_UNSET = "This computer's clock is not set. Set it, or wait for network time."
    CLOCK_STEPPED = "This computer's clock just jumped. Check it; dosing resumes 5 min after the jump."
    JOURNAL_FAILING = "Nothing can be recorded ({}). Free space on the disk, or mend it."
    CGM_UNREACHABLE = "The CGM cannot be read ({}). Check the receiver and its link."
    PUMP_UNREACHABLE = "The pump cannot be read ({}). Check its battery, the radio and the link."
    BASAL_UNKNOWN = (
        "A percent temp basal ran on a schedule that is not known. Set basal_u_per_h in the settings."
    )
    INTERRUPTED = (
        "A stop, pause, cancel or logged dose came before the command left. Announce the meal again."
    )


class Note(Sentence):
    """What became of a meal."""

    REPEATED_ID = (
        "This meal ID has had its command, so nothing more is given. Use a new ID only for a new meal."
    )
    ALREADY_CLOSED = "This decision is no longer waiting, so nothing was done. See its status."
    CANCELLED = "Cancelled, and nothing was given. Announce the meal again if it needs insulin."
    REPLACED = "A newer proposal for this meal ID replaced this one. Confirm that one."
    RESTARTED = "The daemon restarted before this was confirmed. Announce the meal again."
    SCHEDULED_MEAL = "This meal is scheduled. Confirm only if it is being eaten."
    SECOND_OFFER = "This meal got no insulin when it was announced. Confirm only if it was eaten."
    EARLIER_UNCOVERED = (
        "An earlier meal got no insulin. If this is that meal again, cancel this and announce it "
        "under its ID, {}, so that its rise is not dosed as well."
    )
    ADVICE_ONLY = "The mode is advise, so nothing goes to the pump. Any dose is for a person to give."
    NOT_SENT = "The command never left ({}), so nothing was given. Announce the meal again."
    DELIVERY_UNCERTAIN = (
        "The pump may or may not have given this dose ({}). It counts in full: do not repeat it. "
        "If its history does not settle it, record what its screen shows with `bolusd settle`."
    )
    NOT_DELIVERED = (
        "The pump did not give this dose, and it is not sent again. Check the pump; a new try needs a new ID."
    )
    PARTLY_DELIVERED = "The pump gave only {:g} of {:g} U. Check the pump and the infusion set."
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
