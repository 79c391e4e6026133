"""The gate's rules for a follow-up: a small correction that nobody asked for. They need no model."""

from bolusd.safety import limits as fixed
from bolusd.safety.facts import Rig, Snapshot
from bolusd.safety.glucose import Trace
from bolusd.safety.limits import Limits
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import MU_PER_U


def follow_up_refusals(trace: Trace, snapshot: Snapshot, limits: Limits) -> list[Reason]:
    now_s, rig = snapshot.now_s, snapshot.rig or Rig(None)
    if trace.newest is None or trace.trend_mg_dl_per_min is None or trace.doubts or trace.warnings:
        return [Rule.FOLLOW_UP_DOUBT.reason(), *trace.doubts]

    def within(span_s: float, *times_s: float | None) -> bool:
        return any(time_s is not None and now_s - time_s < span_s for time_s in times_s)

    boluses_s = [dose.time_s + dose.duration_s for dose in snapshot.boluses]
    commands_s = [rig.bolus_s, *(delivery.time_s for delivery in rig.deliveries)]
    lows_s = [r.time_s for r in (*snapshot.readings, *snapshot.meters) if r.mg_dl < limits.low_mg_dl]
    temps = (*rig.stops, rig.pump and rig.pump.running_temp)
    findings = {
        Rule.FOLLOW_UP_NOT_HIGH: trace.newest.mg_dl < fixed.FOLLOW_UP_FROM_MG_DL,
        Rule.FOLLOW_UP_TOO_SOON: within(fixed.FOLLOW_UP_GAP_S, *boluses_s, *commands_s, rig.follow_up_s),
        Rule.FOLLOW_UP_AFTER_LOW: within(fixed.FOLLOW_UP_AFTER_LOW_S, *lows_s),
        Rule.FOLLOW_UP_DECLINED: within(fixed.FOLLOW_UP_AFTER_DECLINED_S, rig.declined_s),
        Rule.FOLLOW_UP_BASAL_STOPPED: any(temp and not temp.amount and now_s < temp.end_s for temp in temps),
        Rule.FOLLOW_UP_MEAL_SHORT: rig.meal_is_short,
        Rule.FOLLOW_UP_RETRACTED: snapshot.retracted_iob_u(limits),
    }
    return [rule.reason() for rule, found in findings.items() if found]


def follow_up_ceilings(
    mg_dl_per_u: float, ahead_mg_dl: float, snapshot: Snapshot, limits: Limits
) -> list[tuple[float, Reason]]:
    most_u = limits.max_follow_up_u or fixed.FOLLOW_UP_SHARE * limits.max_bolus_u
    span_u = fixed.FOLLOW_UPS_IN_SPAN * most_u
    spent_mu = sum(
        delivery.programmed_mu
        for delivery in (snapshot.rig.deliveries if snapshot.rig else ())
        if delivery.is_follow_up
        and delivery.was_commanded
        and snapshot.now_s - delivery.time_s <= fixed.FOLLOW_UP_SPAN_S
    )
    need_u = (ahead_mg_dl - fixed.FOLLOW_UP_TARGET_MG_DL) / mg_dl_per_u - snapshot.iob_u(limits)
    return [
        (most_u, Rule.MAX_FOLLOW_UP.reason(most_u)),
        (span_u - spent_mu / MU_PER_U, Rule.MAX_FOLLOW_UPS.reason(span_u)),
        (need_u, Rule.FOLLOW_UP_NEED.reason()),
    ]
