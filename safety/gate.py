"""The gate: the only source of an `Approval`, without which no driver doses."""

import math
from dataclasses import dataclass, field

from bolusd.safety import limits as fixed
from bolusd.safety.delivery import Stage
from bolusd.safety.facts import Request, Rig, Snapshot
from bolusd.safety.follow_up import follow_up_ceilings, follow_up_refusals
from bolusd.safety.glucose import Trace, read_trace
from bolusd.safety.insulin import round_down_mu
from bolusd.safety.limits import Limits
from bolusd.safety.meal import asks_for_a_person, left_for_meal, meal_refusals
from bolusd.safety.pump import pump_refusals
from bolusd.safety.reasons import Reason, Rule, unsettled
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U

__all__ = ["Approval", "Proposal", "Request", "Rig", "Snapshot", "Verdict"]


@dataclass(frozen=True, slots=True)
class Verdict:
    dose_mu: int  # 0 is a refusal
    iob_u: float
    reasons: tuple[Reason, ...]
    needs_person: bool = False  # even in `auto`


@dataclass(frozen=True, slots=True)
class Proposal:
    """A verdict waiting for its confirmation."""

    id: str
    time_s: float
    carbs_g: float | None
    request: Request
    dose_mu: int
    insulin_since: bool = False


_SEAL = object()


@dataclass(frozen=True, slots=True)
class Approval:
    """Leave to send one command to one pump, once and soon."""

    command_id: str
    pump_id: str
    dose_mu: int
    expires_s: float
    _seals: list[object] = field(default_factory=list, repr=False)

    def spend(self, now_s: float) -> bool:
        """A driver calls this just before the command leaves, and sends only on True."""
        genuine = self._seals == [(_SEAL, self.command_id, self.pump_id, self.dose_mu, self.expires_s)]
        self._seals.clear()
        return genuine and 0 <= self.expires_s - now_s <= fixed.APPROVAL_S


def review(request: Request, carbs_g: float | None, snapshot: Snapshot, limits: Limits) -> Verdict:
    """Apply every rule that the snapshot has the facts for."""
    if not _all_finite(request, snapshot):
        return Verdict(0, 0.0, (Rule.NOT_FINITE.reason(),))
    iob_u = snapshot.iob_u(limits)
    trace = read_trace(snapshot.readings, snapshot.now_s, limits, snapshot.meters)
    follow_up_factor = request.follow_up_mg_dl_per_u
    refusals = standing_refusals(trace, snapshot, limits)
    refusals += meal_refusals(request, carbs_g, snapshot.now_s, limits)
    if follow_up_factor:
        refusals += follow_up_refusals(trace, snapshot, limits)
    if refusals or trace.newest is None:
        return Verdict(0, iob_u, (*refusals, *trace.warnings))

    dose_u, reductions = left_for_meal(request, trace, trace.newest.mg_dl, snapshot, limits)
    reasons = [*trace.doubts, *trace.warnings, *reductions]
    ceilings = _ceilings(request, snapshot, iob_u, limits)
    if follow_up_factor:
        ceilings += follow_up_ceilings(follow_up_factor, trace.ahead_mg_dl, snapshot, limits)
    for ceiling_u, reason in ceilings:
        if ceiling_u < dose_u:
            dose_u = ceiling_u
            reasons.append(reason)
    dose_mu = round_down_mu(dose_u, snapshot.steps)

    pump = snapshot.rig.pump if snapshot.rig else None
    if pump and dose_mu > pump.reservoir_mu:
        return Verdict(0, iob_u, (Rule.RESERVOIR_SHORT.reason(pump.reservoir_mu / MU_PER_U),))
    if dose_mu == 0:
        return Verdict(0, iob_u, (*reasons, Rule.ZERO_DOSE.reason()))
    asks = [] if follow_up_factor else asks_for_a_person(request, carbs_g, snapshot, limits)
    return Verdict(dose_mu, iob_u, (*reasons, *asks), trace.needs_person or bool(asks))


def approve(proposal: Proposal, snapshot: Snapshot, limits: Limits) -> tuple[Verdict, Approval | None]:
    """Review a proposal again on a fresh snapshot. The dose may fall, and never rises."""
    verdict = review(proposal.request, proposal.carbs_g, snapshot, limits)
    if lapsed := lapse(proposal, snapshot.now_s, limits):
        return Verdict(0, verdict.iob_u, (lapsed,)), None
    dose_mu = round_down_mu(min(verdict.dose_mu, proposal.dose_mu) / MU_PER_U, snapshot.steps)
    verdict = Verdict(dose_mu, verdict.iob_u, verdict.reasons, verdict.needs_person)
    if dose_mu == 0 or snapshot.rig is None or snapshot.rig.pump is None:
        return verdict, None
    terms = (proposal.id, snapshot.rig.pump.pump_id, dose_mu, snapshot.now_s + fixed.APPROVAL_S)
    return verdict, Approval(*terms, [(_SEAL, *terms)])


def lapse(proposal: Proposal, now_s: float, limits: Limits) -> Reason | None:
    """Why a proposal can no longer be confirmed, if so."""
    if proposal.insulin_since:
        return Rule.PROPOSAL_VOIDED.reason()
    if not 0 <= now_s - proposal.time_s <= limits.proposal_min * MINUTE_S:
        return Rule.PROPOSAL_EXPIRED.reason()
    return None


def standing_refusals(trace: Trace, snapshot: Snapshot, limits: Limits) -> list[Reason]:
    """What forbids any dose at this moment, whatever the meal."""
    rig = snapshot.rig
    if rig is None:
        return list(trace.refusals)
    refusals = [*trace.refusals, *rig.holds, *pump_refusals(rig.pump, rig.unexplained_mu, snapshot.now_s)]
    refusals += [
        unsettled(delivery.programmed_mu / MU_PER_U, is_under_way=delivery.stage is Stage.SENT)
        for delivery in rig.deliveries
        if delivery.stage is not Stage.SETTLED
    ]
    if _commanded_u(rig, snapshot.now_s - limits.min_interval_min * MINUTE_S):
        refusals.append(Rule.TOO_SOON.reason(limits.min_interval_min))
    return refusals


def _all_finite(request: Request, snapshot: Snapshot) -> bool:
    numbers = [request.wanted_u, request.habitual_u, request.spoken_for_u, snapshot.now_s]
    optional = [request.forecast_limit_u, request.ceiling_u, request.without_food_u, request.usual_large_g]
    doses = [*snapshot.boluses, *snapshot.extra_basal, *snapshot.retracted]
    if request.meal:
        optional += [request.meal.began_s, request.meal.cap_u]
        doses += request.meal.had
    numbers += [n for n in optional if n is not None]
    numbers += [n for r in (*snapshot.readings, *snapshot.meters) for n in (r.time_s, r.mg_dl)]
    numbers += [n for dose in doses for n in (dose.time_s, dose.units, dose.duration_s)]
    factors = (request.correction_mg_dl_per_u, request.follow_up_mg_dl_per_u)
    return all(map(math.isfinite, numbers)) and all(f is None or 0 < f < math.inf for f in factors)


def _ceilings(
    request: Request, snapshot: Snapshot, iob_u: float, limits: Limits
) -> list[tuple[float, Reason]]:
    ceilings = [
        (limits.max_bolus_u, Rule.MAX_BOLUS.reason(limits.max_bolus_u)),
        (limits.max_iob_u - iob_u, Rule.MAX_IOB.reason(limits.max_iob_u)),
    ]
    if request.forecast_limit_u is not None:
        ceilings.append((request.forecast_limit_u, Rule.FORECAST_LOW.reason(limits.low_mg_dl)))
    if request.without_food_u is not None:
        ceilings.append((request.without_food_u, Rule.LOGGED_FOOD.reason()))
    if snapshot.rig and snapshot.rig.pump:
        pump_max_u = snapshot.rig.pump.max_bolus_mu / MU_PER_U
        hourly_u = limits.max_hourly_u or limits.max_iob_u
        ceilings.append((pump_max_u, Rule.PUMP_MAX_BOLUS.reason(pump_max_u)))
        # From the journal alone, so that it holds even if insulin on board is wrong.
        spent_u = _commanded_u(snapshot.rig, snapshot.now_s - HOUR_S)
        ceilings.append((hourly_u - spent_u, Rule.MAX_HOURLY.reason(hourly_u)))
    return ceilings


def _commanded_u(rig: Rig, after_s: float) -> float:
    return sum(d.programmed_mu for d in rig.deliveries if d.was_commanded and d.time_s > after_s) / MU_PER_U
