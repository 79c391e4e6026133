"""Every bolus once, from the pump's records, our own commands and logged pen doses."""

from bolusd.daemon.loop.state.account import Given
from bolusd.daemon.loop.state.state import State
from bolusd.safety.delivery import RECORD_WAIT_S, is_record_of
from bolusd.safety.records import MINUTE_S, MU_PER_U, Dose, PumpBolus, PumpState

# An old pump takes 17 min over its largest bolus.
LONGEST_BOLUS_S = RECORD_WAIT_S + 10 * MINUTE_S


def insulin_given(state: State, pump: PumpState | None, now_s: float) -> list[Given]:
    """Oldest first. Where two accounts of one bolus differ, the larger counts."""
    records = dict(state.records)
    given = [
        Given(
            Dose(item.time_s, item.entry.insulin_u),
            food_id=item.id if item.entry.carbs_g else None,
            id=item.id,
        )
        for item in state.logged.values()
        if item.entry.insulin_u and not item.is_retracted
    ]
    # Those with a record of their own go first, so that no other can claim it.
    for attempt in sorted(state.attempts.values(), key=lambda a: a.delivery.record_key is None):
        delivery = attempt.delivery
        if delivery.record_key is not None:
            key = (delivery.pump_id, delivery.record_key)
        elif delivery.counted_mu:
            key = next(
                (k for k, r in records.items() if k[0] == delivery.pump_id and is_record_of(delivery, r)),
                ("", ""),
            )
        else:
            continue
        time_s, dose_mu = delivery.time_s, delivery.counted_mu
        if record := records.pop(key, None):
            time_s, dose_mu = record.time_s, max(dose_mu, record.delivered_mu)
        case = state.cases.get(delivery.command_id)
        given.append(
            Given(
                Dose(time_s, dose_mu / MU_PER_U),
                case.meal_key if case else None,
                None,
                delivery.is_follow_up,
                id=delivery.command_id,
            )
        )
    for record in records.values():
        dose_mu = record.programmed_mu if _may_be_running(record, pump, now_s) else 0
        given.append(
            Given(Dose(record.time_s, max(dose_mu, record.delivered_mu) / MU_PER_U, record.duration_s))
        )
    return sorted((item for item in given if item.dose.units), key=lambda item: item.dose.time_s)


def _may_be_running(record: PumpBolus, pump: PumpState | None, now_s: float) -> bool:
    if pump is None or pump.bolusing:
        return now_s < record.time_s + record.duration_s + LONGEST_BOLUS_S
    return record.duration_s > 0 and pump.time_s < record.time_s + record.duration_s
