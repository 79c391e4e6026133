"""The gate: the only source of an `Approval`, without which no driver doses."""

import math
from dataclasses import dataclass, field

from bolusd.safety import limits as fixed
from bolusd.safety.delivery import Delivery, Stage
from bolusd.safety.glucose import Trace, read_trace
from bolusd.safety.insulin import insulin_on_board_u, round_down_mu
from bolusd.safety.limits import Limits
from bolusd.safety.pump import pump_refusals
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, Dose, Meal, PumpState, Reading, StepBand


@dataclass(frozen=True, slots=True)
class Request:
    """What dosing asks for, as plain numbers. The gate only ever gives less."""

    wanted_u: float
    habitual_u: float  # for this meal with no correction
    # None where a trusted forecast already holds the earlier insulin and the present glucose. Otherwise
    # the gate itself takes insulin on board, and any negative correction by this factor, off `wanted_u`.
    correction_mg_dl_per_u: float | None
    forecast_limit_u: float | None = None  # the most that keeps the mean forecast above the low limit


@dataclass(frozen=True, slots=True)
class Rig:
    """What only a running daemon knows: its pump and its journal."""

    pump: PumpState | None
    deliveries: tuple[Delivery, ...] = ()
    unexplained_mu: int = 0
    holds: tuple[Reason, ...] = ()  # the daemon's own grounds for giving nothing, such as a pause


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The world at one moment. With no `rig` the gate can advise, but approves nothing."""

    now_s: float
    readings: tuple[Reading, ...]
    boluses: tuple[Dose, ...] = ()  # from every source, our own unsettled ones in full
    extra_basal: tuple[Dose, ...] = ()
    dosed_meals: tuple[Meal, ...] = ()  # dated at their dose
    rig: Rig | None = None

    @property
    def steps(self) -> tuple[StepBand, ...]:
        return self.rig.pump.steps if self.rig and self.rig.pump else fixed.DEFAULT_STEPS

    def iob_u(self, limits: Limits) -> float:
        return insulin_on_board_u((*self.boluses, *self.extra_basal), self.now_s, limits)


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
    trace = read_trace(snapshot.readings, snapshot.now_s, limits)
    refusals = standing_refusals(trace, snapshot, limits)
    if carbs_g is not None and not 0 <= carbs_g <= limits.max_carbs_g:
        refusals.append(Rule.CARBS_OUT_OF_BOUNDS.reason(limits.max_carbs_g))
    if refusals or trace.newest is None:
        return Verdict(0, iob_u, (*refusals, *trace.warnings))

    dose_u, reasons = _for_this_glucose(request, trace, trace.newest.mg_dl, iob_u)
    for ceiling_u, reason in _ceilings(request, snapshot, iob_u, limits):
        if ceiling_u < dose_u:
            dose_u = ceiling_u
            reasons.append(reason)
    dose_mu = round_down_mu(dose_u, snapshot.steps)

    pump = snapshot.rig.pump if snapshot.rig else None
    if pump and dose_mu > pump.reservoir_mu:
        return Verdict(0, iob_u, (Rule.RESERVOIR_SHORT.reason(pump.reservoir_mu / MU_PER_U),))
    if dose_mu == 0:
        return Verdict(0, iob_u, (*reasons, Rule.ZERO_DOSE.reason()))
    if any(_is_like(meal, carbs_g, snapshot.now_s) for meal in snapshot.dosed_meals):
        return Verdict(dose_mu, iob_u, (*reasons, Rule.LIKE_MEAL.reason()), needs_person=True)
    return Verdict(dose_mu, iob_u, tuple(reasons), trace.needs_person)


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
        Rule.UNSETTLED_DELIVERY.reason(delivery.programmed_mu / MU_PER_U)
        for delivery in rig.deliveries
        if delivery.stage is not Stage.SETTLED
    ]
    if _commanded_u(rig, snapshot.now_s - limits.min_interval_min * MINUTE_S):
        refusals.append(Rule.TOO_SOON.reason(limits.min_interval_min))
    return refusals


def _all_finite(request: Request, snapshot: Snapshot) -> bool:
    numbers = [request.wanted_u, request.habitual_u, request.forecast_limit_u or 0, snapshot.now_s]
    numbers += [n for reading in snapshot.readings for n in (reading.time_s, reading.mg_dl)]
    numbers += [
        n for d in (*snapshot.boluses, *snapshot.extra_basal) for n in (d.time_s, d.units, d.duration_s)
    ]
    factor = request.correction_mg_dl_per_u
    return all(map(math.isfinite, numbers)) and (factor is None or 0 < factor < math.inf)


def _for_this_glucose(
    request: Request, trace: Trace, mg_dl: float, iob_u: float
) -> tuple[float, list[Reason]]:
    dose_u = min(request.wanted_u, request.habitual_u) if trace.doubts else request.wanted_u
    reasons = [*trace.doubts, *trace.warnings]
    if request.correction_mg_dl_per_u is not None:
        below_target_u = max(fixed.TARGET_MG_DL - mg_dl, 0) / request.correction_mg_dl_per_u
        for rule, less_u in ((Rule.IOB_SUBTRACTED, iob_u), (Rule.BELOW_TARGET, below_target_u)):
            if less_u > 0:
                dose_u -= less_u
                reasons.append(rule.reason(less_u))
    elif trace.may_be_false and dose_u > request.habitual_u - iob_u:
        # A false high would cancel the forecast's own allowance for the earlier insulin.
        dose_u = request.habitual_u - iob_u
        reasons.append(Rule.IOB_SUBTRACTED.reason(iob_u))
    return max(dose_u, 0), reasons


def _ceilings(
    request: Request, snapshot: Snapshot, iob_u: float, limits: Limits
) -> list[tuple[float, Reason]]:
    ceilings = [
        (limits.max_bolus_u, Rule.MAX_BOLUS.reason(limits.max_bolus_u)),
        (limits.max_iob_u - iob_u, Rule.MAX_IOB.reason(limits.max_iob_u)),
    ]
    if request.forecast_limit_u is not None:
        ceilings.append((request.forecast_limit_u, Rule.FORECAST_LOW.reason(limits.low_mg_dl)))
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


def _is_like(dosed: Meal, carbs_g: float | None, now_s: float) -> bool:
    if now_s - dosed.time_s >= fixed.LIKE_MEAL_S:
        return False
    if carbs_g is None or dosed.carbs_g is None:
        return True
    return abs(carbs_g - dosed.carbs_g) <= fixed.LIKE_MEAL_FRACTION * max(carbs_g, dosed.carbs_g)
