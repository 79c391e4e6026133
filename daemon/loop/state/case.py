"""One decision's course, from its proposal to its end."""

from dataclasses import dataclass

from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import Attempt, Decided, Status
from bolusd.daemon.loop.state.reasons import Note, outcome
from bolusd.safety.delivery import Delivery, Stage
from bolusd.safety.gate import Proposal
from bolusd.safety.reasons import Reason
from bolusd.safety.records import MU_PER_U, Meal


@dataclass(slots=True)
class Case:
    decided: Decided
    time_s: float
    status: Status
    dose_mu: int
    reasons: tuple[Reason, ...]
    meal_key: str | None  # None for a follow-up
    asked_mu: int  # the dose proposed, or the lower one that a person confirmed
    confirmed_by: str | None = None
    delivery: Delivery | None = None
    outcome: Reason | None = None
    insulin_since: bool = False

    @classmethod
    def of(cls, decided: Decided) -> "Case":
        now_s, dose_mu = decided.situation.snapshot.now_s, decided.verdict.dose_mu
        return cls(decided, now_s, decided.status, dose_mu, decided.reasons, decided.meal_key, dose_mu)

    @property
    def meal(self) -> Meal:
        return self.decided.situation.meal

    @property
    def had_u(self) -> float:
        """What its meal had had before it."""
        return sum(dose.units for dose in self.decided.situation.so_far.had)

    @property
    def was_lowered(self) -> bool:
        return self.asked_mu < self.decided.verdict.dose_mu

    def proposal(self) -> Proposal:
        decided = self.decided
        return Proposal(
            decided.id, self.time_s, self.meal.carbs_g, decided.request, self.dose_mu, self.insulin_since
        )

    def confirm(self, confirmed: entries.Confirmed) -> None:
        verdict = confirmed.verdict
        self.confirmed_by, self.dose_mu = confirmed.by, verdict.dose_mu
        notes = tuple(reason for reason in self.decided.reasons if reason not in self.decided.verdict.reasons)
        self.asked_mu = confirmed.proposal.dose_mu
        lowered = (Note.LOWERED.reason(self.decided.verdict.dose_mu / MU_PER_U),) if self.was_lowered else ()
        self.reasons = lowered + verdict.reasons + notes
        if not verdict.dose_mu:
            self.status = Status.REFUSED

    def follow(self, attempt: Attempt) -> None:
        delivery = self.delivery = attempt.delivery
        self.dose_mu = delivery.programmed_mu
        if delivery.stage is not Stage.SETTLED:
            self.status = Status.SENT if delivery.stage is Stage.SENT else Status.UNCERTAIN
        else:
            self.status = Status.DELIVERED if delivery.delivered_mu else Status.NOT_DELIVERED
        self.outcome = outcome(delivery, attempt.detail)

    def close(self, closed: entries.Closed) -> None:
        if self.delivery:  # what was given stays given
            self.reasons = (Note.REST_WITHDRAWN.reason(), *self.reasons)
        else:
            self.status, self.dose_mu, self.reasons = closed.status, 0, (closed.reason,)
