"""The low guard: the only source of a `BasalApproval`, which can do nothing but withhold insulin for a while."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from bolusd.safety import limits as fixed
from bolusd.safety.facts import Rig, Snapshot
from bolusd.safety.glucose import Trace, read_trace
from bolusd.safety.limits import Limits
from bolusd.safety.pump import pump_refusals
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S, TempBasal

_SEAL = object()
# A pump tells what is left of a temporary rate in whole minutes, and a command takes a while to reach it.
SAME_END_S = 3 * MINUTE_S


@dataclass(frozen=True, slots=True)
class BasalApproval:
    """Leave to set one temporary basal of zero, which the pump itself ends. A duration of 0 cancels ours."""

    command_id: str
    pump_id: str
    duration_s: float
    expires_s: float
    _seals: list[object] = field(default_factory=list, repr=False)

    def spend(self, now_s: float) -> bool:
        """A driver calls this just before the command leaves, and sends only on True."""
        genuine = self._seals == [(_SEAL, self.command_id, self.pump_id, self.duration_s, self.expires_s)]
        self._seals.clear()
        return genuine and 0 <= self.expires_s - now_s <= fixed.APPROVAL_S


def calls_for_a_stop(trace: Trace, limits: Limits) -> bool:
    """Whether a fresh reading is low or heading for a low, and not rising."""
    if not trace.is_fresh or trace.newest is None or trace.newest.mg_dl < LOW_MARKER_MG_DL:
        return False
    is_low = trace.newest.mg_dl < limits.low_mg_dl or trace.ahead_mg_dl < fixed.GUARD_AHEAD_MG_DL
    return is_low and (trace.trend_mg_dl_per_min or 0) <= 0


def calls_for_an_end(trace: Trace) -> bool:
    """Whether glucose is rising and clear of a low."""
    if trace.refusals or trace.newest is None:
        return False
    return trace.newest.mg_dl >= fixed.GUARD_AHEAD_MG_DL and (trace.trend_mg_dl_per_min or 0) > 0


def running_stop(rig: Rig, now_s: float) -> TempBasal | None:
    """The pump's temporary rate, if it is one that the guard set and it has not run out."""
    if not (rig.pump and (temp := rig.pump.running_temp)) or temp.amount or temp.end_s <= now_s:
        return None
    # A person who set the same rate just after us ends it at the same time, but leaves a record of their own.
    began_s = temp.end_s - fixed.GUARD_STOP_S
    if sum(abs(span.start_s - began_s) <= 2 * SAME_END_S for span in rig.pump.temp_basals) > 1:
        return None
    return temp if any(abs(stop.end_s - temp.end_s) <= SAME_END_S for stop in rig.stops) else None


def is_spent(rig: Rig, now_s: float) -> bool:
    """Whether one more stop could pass the bound, by our own record or by the pump's."""
    from_s = now_s + fixed.GUARD_STOP_S - fixed.GUARD_SPAN_S

    def withheld_s(temps: Iterable[TempBasal]) -> int:
        return round(sum(max(t.end_s - max(t.start_s, from_s), 0) for t in temps if not t.amount))

    so_far_s = max(withheld_s(rig.stops), withheld_s(rig.pump.temp_basals if rig.pump else ()))
    return so_far_s + fixed.GUARD_STOP_S > fixed.GUARD_MOST_S


def approve_basal(
    command_id: str, stop: bool, snapshot: Snapshot, limits: Limits
) -> tuple[list[Reason], BasalApproval | None]:
    """Leave to stop the basal, or to end our own stop; or else the reasons why not."""
    rig, now_s = snapshot.rig or Rig(None), snapshot.now_s
    # Insulin that history lacks is no reason to go on giving more.
    refusals = [*rig.holds, *pump_refusals(rig.pump, 0, now_s, needs_history=False)]
    if rig.pump is None:
        return refusals, None
    trace = read_trace(snapshot.readings, now_s, limits, snapshot.meters)
    findings = {
        Rule.GUARD_UNSUPPORTED: not rig.pump.can_withhold,
        Rule.GUARD_NOT_NEEDED: not (calls_for_a_stop(trace, limits) if stop else calls_for_an_end(trace)),
        Rule.GUARD_LEAVES_ALONE: rig.pump.running_temp if stop else not running_stop(rig, now_s),
        Rule.GUARD_SPENT: stop and is_spent(rig, now_s),
    }
    refusals += [rule.reason() for rule, found in findings.items() if found]
    if refusals:
        return refusals, None
    terms = (command_id, rig.pump.pump_id, fixed.GUARD_STOP_S if stop else 0.0, now_s + fixed.APPROVAL_S)
    return [], BasalApproval(*terms, [(_SEAL, *terms)])
