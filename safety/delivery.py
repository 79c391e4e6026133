"""One bolus command, from the intent on disk until the pump's history settles it.

    INTENT -- accepted --> SENT ------- its record appears ------> SETTLED
       |                     | no record in time                      ^
       |                     v                                        |
       +-- any doubt --> UNCERTAIN -- a record, proof of none, -------+
       |                              or a supervisor's word          |
       +-- provably never sent ---------------------------------------+

No transition leads back to INTENT, so nothing is sent twice. Until SETTLED it counts in full.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

from bolusd.safety.limits import PUMP_CLOCK_ERROR_S
from bolusd.safety.pump import RESERVOIR_SLACK_MU
from bolusd.safety.records import MINUTE_S, PumpBolus, PumpState

# Outlasts the approval, the clock error allowed and the slowest record. Some pumps date a bolus at its end.
RECORD_WAIT_S = 8 * MINUTE_S
# An old pump gives 1.5 U a minute, so a large dose takes longer than that.
SLOWEST_MU_PER_S = 25
AFTER_DELIVERY_S = 4 * MINUTE_S


class Stage(StrEnum):
    INTENT = "intent"
    SENT = "sent"
    UNCERTAIN = "uncertain"
    SETTLED = "settled"


class Reply(StrEnum):
    """What a driver knows once its one attempt is over."""

    ACCEPTED = "accepted"
    REFUSED = "refused"  # pumps have answered with an error and dosed all the same
    UNKNOWN = "unknown"
    NOT_SENT = "not_sent"  # only where the command provably never left this computer


@dataclass(frozen=True, slots=True)
class Delivery:
    command_id: str
    time_s: float
    programmed_mu: int
    pump_id: str
    earlier_keys: tuple[str, ...]  # the records that were there before, and so cannot be this one
    stage: Stage = Stage.INTENT
    reply: Reply | None = None
    delivered_mu: int | None = None
    record_key: str | None = None
    is_follow_up: bool = False
    saw_alarm: bool = False  # on the pump, while it was unsettled

    @property
    def counted_mu(self) -> int:
        return self.programmed_mu if self.delivered_mu is None else self.delivered_mu

    @property
    def was_commanded(self) -> bool:
        return self.reply is not Reply.NOT_SENT

    @property
    def record_wait_s(self) -> float:
        return max(RECORD_WAIT_S, self.programmed_mu / SLOWEST_MU_PER_S + AFTER_DELIVERY_S)


def after_reply(delivery: Delivery, reply: Reply) -> Delivery:
    """The step after the one attempt. An intent found at start-up takes it with UNKNOWN."""
    if delivery.stage is not Stage.INTENT:
        raise ValueError("this delivery has had its one attempt")
    if reply is Reply.NOT_SENT:
        return replace(delivery, stage=Stage.SETTLED, reply=reply, delivered_mu=0)
    return replace(delivery, stage=Stage.SENT if reply is Reply.ACCEPTED else Stage.UNCERTAIN, reply=reply)


def after_pump_read(delivery: Delivery, pump: PumpState, reservoir_agrees: bool) -> Delivery:
    """Settle from history if it can be believed. `reservoir_agrees`: history explains the reservoir's drop."""
    if delivery.stage is Stage.INTENT or not delivery.was_commanded or delivery.record_key is not None:
        return delivery
    believed = pump.pump_id == delivery.pump_id and not pump.bolusing and pump.history_fault is None
    if believed and (record := next((r for r in pump.boluses if is_record_of(delivery, r)), None)):
        # A record that comes after a settlement can only raise the amount.
        delivered_mu = max(record.delivered_mu, delivery.delivered_mu or 0)
        return replace(delivery, stage=Stage.SETTLED, delivered_mu=delivered_mu, record_key=record.key)
    if delivery.stage is Stage.SETTLED:
        return delivery
    delivery = replace(delivery, saw_alarm=delivery.saw_alarm or pump.alarm is not None)
    if pump.time_s - delivery.time_s < delivery.record_wait_s:
        return delivery
    clocks_agree = abs(pump.clock_error_s) <= PUMP_CLOCK_ERROR_S
    # The reservoir's level cannot show a tiny dose, or the start of one that an alarm stopped.
    would_show = delivery.programmed_mu > 2 * RESERVOIR_SLACK_MU and not delivery.saw_alarm
    # A pump that said yes and then shows nothing contradicts itself: a person must look.
    if believed and reservoir_agrees and would_show and clocks_agree and delivery.reply is not Reply.ACCEPTED:
        return replace(delivery, stage=Stage.SETTLED, delivered_mu=0)
    return replace(delivery, stage=Stage.UNCERTAIN)


def after_supervisor(delivery: Delivery, delivered_mu: int) -> Delivery:
    """Settle with what a person read on the pump's screen."""
    if delivery.stage is not Stage.UNCERTAIN:
        raise ValueError("only an uncertain delivery can be settled by hand")
    if not 0 <= delivered_mu <= delivery.programmed_mu:
        raise ValueError("the amount must be from 0 to what was commanded")
    return replace(delivery, stage=Stage.SETTLED, delivered_mu=delivered_mu)


def is_record_of(delivery: Delivery, record: PumpBolus) -> bool:
    if record.command_id is not None:
        return record.command_id == delivery.command_id
    return (
        record.key not in delivery.earlier_keys
        and record.programmed_mu == delivery.programmed_mu
        and record.duration_s == 0
        and -PUMP_CLOCK_ERROR_S <= record.time_s - delivery.time_s <= delivery.record_wait_s
    )
