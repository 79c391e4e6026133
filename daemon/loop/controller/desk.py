"""Makes each proposal and ends it. Only one waits at a time."""

import logging
from dataclasses import dataclass, replace

from bolusd.daemon.dosing.decide import Decision, decide, decide_follow_up
from bolusd.daemon.dosing.method import Situation
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.own.method import OwnAnswers, OwnMethod
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.methods import method_of, own_function, ratios_at, usual_method
from bolusd.daemon.loop.controller.snapshots import Snapshots
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.entries import VERSION, Attempt, Closed, Decided, Ratios, Source, Status
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.reasons import Note
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.settings import CALCULATOR, Settings
from bolusd.safety import gate
from bolusd.safety.reasons import Reason, Rule

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Asking:
    """Who asks for a decision, and under which names."""

    decision_id: str
    meal_id: str
    source: Source
    by: str
    note: str = ""


class Desk:
    def __init__(self, settings: Settings, recorder: Recorder, snapshots: Snapshots) -> None:
        self.model: Model | None = None
        self._settings, self._recorder, self._snapshots = settings, recorder, snapshots
        self._state = recorder.state
        self.function = own_function(settings)

    @property
    def dosing_model(self) -> Model | None:
        """A control arm's model still forecasts and warns, but has no say in a dose."""
        return None if self._settings.method == CALCULATOR else self.model

    def close(self) -> None:
        if self.function:
            self.function.close()

    def propose_for_meal(
        self, key: str, asking: Asking, notes: tuple[Reason, ...] = (), asks: tuple[Reason, ...] = ()
    ) -> Case:
        """What the meal still needs. `notes` always go with the answer, and `asks` only with a proposal."""
        for waiting in self._state.proposals:
            self._recorder.note(Closed(waiting.decided.id, Status.CANCELLED, Note.REPLACED.reason()))
            if waiting.meal_key not in (key, None):
                notes = (*notes, Note.DISPLACED.reason(waiting.decided.meal_id))
        situation = self._snapshots.situation(key)
        ratios = None if self.dosing_model else ratios_at(self._settings, situation.snapshot.now_s)
        decision, own = self._decide(situation, ratios)
        decision = replace(decision, reasons=(*notes, *decision.reasons))
        return self._record(asking, key, situation, ratios, decision, asks, own)

    def follow_up(self, situation: Situation) -> Decision | None:
        """None if there is none to give."""
        ratios = ratios_at(self._settings, situation.snapshot.now_s)
        if self.model is None or ratios is None:
            return None
        limits = self._settings.limits
        decision = decide_follow_up(situation, self.model.method, limits, ratios.correction_mg_dl_per_u)
        return decision if decision.dose_u else None

    def propose_follow_up(self) -> Case | None:
        situation = self._snapshots.situation()
        if (decision := self.follow_up(situation)) is None:
            return None
        decision_id = self._recorder.new_id()
        asking = Asking(decision_id, decision_id, Source.FOLLOW_UP, "bolusd")
        decision = replace(decision, reasons=(Note.FOLLOW_UP.reason(), *decision.reasons))
        return self._record(
            asking, None, situation, ratios_at(self._settings, situation.snapshot.now_s), decision
        )

    def close_lapsed(self, now_s: float) -> None:
        for case in self._state.proposals:
            if reason := gate.lapse(case.proposal(), now_s, self._settings.limits):
                self._recorder.note(Closed(case.decided.id, Status.EXPIRED, reason))

    def find(self, decision_id: str) -> Case:
        """However old it is."""
        if case := self._state.cases.get(decision_id):
            return case
        decided = self._recorder.journal.latest(Decided, decision_id) if decision_id else None
        if decided is None:
            raise BadInput(f"there is no decision {decision_id!r}; use the id that `bolusd meal` printed")
        case = Case.of(decided)
        if attempt := self._attempts(decided.meal_id).get(decision_id):
            case.follow(attempt)
        elif case.status is Status.PROPOSED:
            case.close(Closed(decision_id, Status.EXPIRED, Rule.PROPOSAL_EXPIRED.reason()))
        return case

    def commanded_for(self, meal_id: str) -> Case | None:
        """The newest decision that was commanded for the meal of this ID, which is then spent for ever."""
        changed = self._recorder.journal.latest(entries.MealChanged, meal_id)
        for attempt in self._attempts(meal_id).values():
            if attempt.delivery.was_commanded:
                case = self.find(attempt.delivery.command_id)
                # The meal's first ID may have gone on to name a later meal, which is nothing to this ID.
                if attempt.meal_id == meal_id or (changed and case.meal_key in (changed.meal.key, None)):
                    return case
        return None

    def _decide(self, situation: Situation, ratios: Ratios | None) -> tuple[Decision, OwnAnswers | None]:
        limits, function = self._settings.limits, self.function
        if function is None:
            return decide(situation, method_of(self.dosing_model, ratios), limits), None
        method = OwnMethod(function, usual_method(self.dosing_model, ratios), limits)
        decision = decide(situation, method, limits)
        return decision, OwnAnswers(function.address, function.checksum, tuple(method.answers))

    def _attempts(self, meal_id: str) -> dict[str, Attempt]:
        """The last word on each command for a meal, newest first. They are filed under its first ID."""
        journal = self._recorder.journal
        changed = journal.latest(entries.MealChanged, meal_id)
        attempts: dict[str, Attempt] = {}
        for name in dict.fromkeys((meal_id, changed.meal.id if changed else meal_id)):
            for attempt in journal.keyed(Attempt, name):
                attempts.setdefault(attempt.delivery.command_id, attempt)
        return attempts

    def _record(
        self,
        asking: Asking,
        key: str | None,
        situation: Situation,
        ratios: Ratios | None,
        decision: Decision,
        asks: tuple[Reason, ...] = (),
        own: OwnAnswers | None = None,
    ) -> Case:
        status, reasons = Status.PROPOSED, (*decision.reasons, *asks)
        if not decision.verdict.dose_mu:
            status, reasons = Status.REFUSED, decision.reasons
        elif self._settings.mode == "advise":
            status, reasons = Status.ADVISED, (*decision.reasons, Note.ADVICE_ONLY.reason())
        checksum = self.dosing_model.checksum if self.dosing_model else None
        reasons += self._snapshots.settings_warnings()
        decided = Decided(
            *(asking.decision_id, asking.meal_id, asking.source, asking.by, asking.note),
            *(situation, self._settings.limits, checksum, ratios, VERSION),
            *(status, decision.request, decision.verdict, reasons, decision.forecast),
            meal_key=key,
            own=own,
        )
        self._recorder.commit(decided)
        log.info("decision %s: %s, %g U, %s", decided.id, status, decision.dose_u, [r.code for r in reasons])
        return self._state.cases[decided.id]
