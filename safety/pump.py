"""What the pump's state allows."""

from dataclasses import dataclass

from bolusd.safety import limits as fixed
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import MINUTE_S, MU_PER_U, PumpState

# Old pumps show the reservoir to 0.1 U, and basal leaves it in pulses of 0.05 U.
RESERVOIR_SLACK_MU = 250
# How long before a mark a record can be dated and yet be new: it appeared late, or a clock drifted.
LATE_RECORD_S = 30 * MINUTE_S


@dataclass(frozen=True, slots=True)
class ReservoirMark:
    """A reservoir level that history explained, and what each recent record had delivered by then."""

    time_s: float
    pump_id: str
    reservoir_mu: int
    delivered_mu: dict[str, int]


def mark_reservoir(pump: PumpState) -> ReservoirMark:
    recent = (b for b in pump.boluses if b.time_s + b.duration_s >= pump.time_s - 2 * LATE_RECORD_S)
    return ReservoirMark(
        pump.time_s, pump.pump_id, pump.reservoir_mu, {b.key: b.delivered_mu for b in recent}
    )


def is_same_reservoir(mark: ReservoirMark, pump: PumpState) -> bool:
    return pump.pump_id == mark.pump_id and all(time_s <= mark.time_s for time_s in pump.rewinds_s)


def unexplained_drop_mu(mark: ReservoirMark, pump: PumpState, basal_u: float) -> int:
    """What left the same reservoir since `mark` beyond the boluses and primes on record and `basal_u`.

    Negative if the level rose: a refill that history does not show proves that history is stale.
    """
    if pump.reservoir_mu > mark.reservoir_mu + RESERVOIR_SLACK_MU:
        return mark.reservoir_mu - pump.reservoir_mu
    boluses_mu = sum(
        bolus.delivered_mu - mark.delivered_mu.get(bolus.key, 0)
        for bolus in pump.boluses
        if bolus.time_s + bolus.duration_s >= mark.time_s - LATE_RECORD_S
    )
    primes_u = sum(prime.units for prime in pump.primes if prime.time_s > mark.time_s)
    drop_mu = mark.reservoir_mu - pump.reservoir_mu - boluses_mu - round((basal_u + primes_u) * MU_PER_U)
    return drop_mu if drop_mu > RESERVOIR_SLACK_MU else 0


def pump_refusals(
    pump: PumpState | None, unexplained_mu: int, now_s: float, needs_history: bool = True
) -> list[Reason]:
    if pump is None:
        return [Rule.NO_PUMP.reason()]
    # Written as "not within", so that NaN refuses too.
    findings = (
        (not 0 <= now_s - pump.time_s <= fixed.PUMP_STATE_AGE_S, Rule.PUMP_HISTORY_STALE.reason()),
        (
            not abs(pump.clock_error_s) <= fixed.PUMP_CLOCK_ERROR_S,
            Rule.PUMP_CLOCK.reason(abs(pump.clock_error_s)),
        ),
        (pump.suspended, Rule.PUMP_SUSPENDED.reason()),
        (pump.bolusing, Rule.PUMP_BOLUSING.reason()),
        (pump.alarm is not None, Rule.PUMP_ALARM.reason(pump.alarm)),
        (
            needs_history and pump.history_fault is not None,
            Rule.PUMP_HISTORY_UNREADABLE.reason(pump.history_fault),
        ),
        (unexplained_mu > 0, Rule.RESERVOIR_DROP.reason(unexplained_mu / MU_PER_U)),
        (unexplained_mu < 0, Rule.RESERVOIR_RISE.reason()),
    )
    return [reason for found, reason in findings if found]
