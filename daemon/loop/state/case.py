"""One decision's course, from its proposal to its end."""

from dataclasses import dataclass

from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import Attempt, Decided, Status
from bolusd.daemon.loop.state.reasons import outcome
from bolusd.safety.delivery import Delivery, Stage
from bolusd.safety.gate import Proposal
from bolusd.safety.reasons import Reason
from bolusd.safety.records import Meal


@dataclass(slots=True)
class Case:
    decided: Decided
    time_s: float
    status: Status
    dose_mu: int
    reasons: tuple[Reason, ...]
    confirmed_by: str | None = None
    delivery: Delivery | None = None
    outcome: Reason | None = None
    insulin_since: bool = False

    @classmethod
    def of(cls, decided: Decided) -> "Case":
        now_s = decided.situation.snapshot.now_s
        return cls(decided, now_s, decided.status, decided.verdict.dose_mu, decided.reasons)

    @property
    def meal(self) -> Meal:
        return self.decided.situation.meal

    def proposal(self) -> Proposal:
        decided = self.decided
        return Proposal(
            decided.id, self.time_s, self.meal.carbs_g, decided.request, self.dose_mu, self.insulin_since
        )

    def confirm(self, confirmed: entries.Confirmed) -> None:
        verdict = confirmed.verdict
        self.confirmed_by, self.dose_mu = confirmed.by, verdict.dose_mu
        notes = tuple(reason for reason in self.decided.reasons if reason not in self.decided.verdict.reasons)
        self.reasons = verdict.reasons + notes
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
        self.status, self.dose_mu, self.reasons = closed.status, 0, (closed.reason,)
