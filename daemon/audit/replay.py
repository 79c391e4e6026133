"""Checks the hash chain, and works every decision out again from its stored inputs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from bolusd.daemon.dosing.decide import decide, decide_follow_up
from bolusd.daemon.dosing.method import Forecast
from bolusd.daemon.dosing.model import Model, parse_model
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.methods import method_of, usual_method
from bolusd.daemon.loop.journal.entries import (
    VERSION,
    Attempt,
    BasalCommanded,
    Confirmed,
    Decided,
    Entry,
    ModelStored,
    Source,
    Started,
    Status,
)
from bolusd.daemon.loop.journal.store import Journal, Row
from bolusd.safety.delivery import Stage
from bolusd.safety.gate import Verdict, approve
from bolusd.safety.guard import approve_basal
from bolusd.safety.records import MU_PER_U

# Processors differ near the 14th digit. A dose has no tolerance.
FORECAST_TOLERANCE_MG_DL = 0.01
IOB_TOLERANCE_U = 1e-6

_parse_model = lru_cache(maxsize=2)(parse_model)


@dataclass(frozen=True, slots=True)
class Difference:
    entry: int
    message: str


@dataclass(slots=True)
class Replay:
    entries: int = 0
    decisions: int = 0
    commands: int = 0
    commanded_u: float = 0.0
    last_hash: str | None = None
    differences: list[Difference] = field(default_factory=list)
    # Another version may work out another dose from the same inputs, and that is no sign of forgery.
    not_reproduced: int = 0
    reproduced_by: list[str] = field(default_factory=list)

    def summary(self) -> str:
        count = len(self.differences)
        verdict = (
            f"DIFFERENCES FOUND: {count}." if count else "The chain is whole, and there is no difference."
        )
        if self.not_reproduced:
            verdict += (
                f" Decisions of another version that this one works out differently: {self.not_reproduced}. "
                f"To reproduce them, replay with bolusd {' or '.join(self.reproduced_by)}."
            )
        return (
            f"Replayed entries: {self.entries}; decisions: {self.decisions}; commands: {self.commands}, "
            f"of {self.commanded_u:g} U in all. {verdict}\nLast hash: {self.last_hash}"
        )


def replay(journal: Journal, earlier_hash: str | None = None) -> Replay:
    """`earlier_hash`, noted from an earlier replay, shows that nothing up to then was cut off or rewritten."""
    result, checker = Replay(), _Checker()
    previous: Row | None = None
    for row in journal.rows():
        messages = (
            [] if row.follows(previous) else ["the chain breaks: it was edited, or one before it was removed"]
        )
        try:
            entry = row.entry()
            messages += checker.check(entry)
            _count(result, entry)
        except (ValueError, LookupError, TypeError, ArithmeticError, BadInput) as error:
            messages.append(f"it cannot be replayed: {error}")
        result.differences += [Difference(row.seq, message) for message in messages]
        result.entries, result.last_hash, previous = result.entries + 1, str(row.hash), row
        earlier_hash = None if row.hash == earlier_hash else earlier_hash
    result.not_reproduced = len(checker.not_reproduced)
    result.reproduced_by = sorted(set(checker.not_reproduced.values()))
    if earlier_hash is not None:
        result.differences.append(
            Difference(result.entries, "no entry has the earlier hash: the end was cut or rewritten")
        )
    return result


def _count(result: Replay, entry: Entry) -> None:
    if isinstance(entry, Decided):
        result.decisions += 1
    elif isinstance(entry, Attempt) and entry.delivery.stage is Stage.INTENT:
        result.commands += 1
        result.commanded_u = round(result.commanded_u + entry.delivery.programmed_mu / MU_PER_U, 3)


class _Checker:
    """Follows each dose from its decision, through its confirmation, to its command."""

    def __init__(self) -> None:
        self.not_reproduced: dict[str, str] = {}  # from a decision to its version
        self._version = VERSION  # of the daemon that wrote the present entry
        self._models: dict[str, str] = {}
        self._proposed_mu: dict[str, int] = {}
        self._approved_mu: dict[str, int] = {}
        self._commanded_mu: dict[str, int] = {}

    def check(self, entry: Entry) -> Iterator[str]:
        match entry:
            case Started():
                self._version = entry.version
            case ModelStored():
                self._models[entry.checksum] = entry.text
            case Decided():
                yield from self._decision(entry)
            case Confirmed():
                yield from self._confirmation(entry)
            case Attempt():
                yield from self._attempt(entry)
            case BasalCommanded():
                refusals, _ = approve_basal(entry.id, entry.stop, entry.snapshot, entry.limits)
                found = [f"the low guard's command {entry.id} is refused: {r.code}" for r in refusals]
                yield from self._if_this_version(entry.id, found)

    def _decision(self, stored: Decided) -> Iterator[str]:
        if stored.status is Status.PROPOSED:
            self._proposed_mu[stored.id] = stored.verdict.dose_mu
        if stored.version != self._version:
            yield f"decision {stored.id} names another version than the daemon that wrote it"
        model, own = self._model(stored.model_checksum), stored.own
        method = (
            own.replayed(usual_method(model, stored.ratios), stored.limits)
            if own
            else method_of(model, stored.ratios)
        )
        if stored.source is Source.FOLLOW_UP and stored.ratios:
            again = decide_follow_up(
                stored.situation, method, stored.limits, stored.ratios.correction_mg_dl_per_u
            )
        else:
            again = decide(stored.situation, method, stored.limits)
        name = f"decision {stored.id} (by bolusd {stored.version})"
        found = list(_compare(name, stored.verdict, again.verdict))
        if not _same_forecast(stored.forecast, again.forecast):
            found.append(f"{name} has a different forecast")
        yield from self._if_this_version(stored.id, found)

    def _confirmation(self, stored: Confirmed) -> Iterator[str]:
        proposal = stored.proposal
        self._approved_mu[proposal.id] = stored.verdict.dose_mu
        proposed_mu = self._proposed_mu.get(proposal.id, 0)
        if not (proposal.dose_mu < proposed_mu if stored.lowered else proposal.dose_mu == proposed_mu):
            yield f"the dose confirmed for {proposal.id} is not the one proposed"
        if stored.verdict.dose_mu > proposal.dose_mu:
            yield f"the confirmation of {proposal.id} approves more than was proposed"
        again, _ = approve(proposal, stored.snapshot, stored.limits)
        found = list(_compare(f"the confirmation of {proposal.id}", stored.verdict, again))
        yield from self._if_this_version(proposal.id, found)

    def _if_this_version(self, decision_id: str, found: list[str]) -> list[str]:
        if found and self._version != VERSION:
            self.not_reproduced[decision_id] = self._version
            return []
        return found

    def _attempt(self, attempt: Attempt) -> Iterator[str]:
        command_id = attempt.delivery.command_id
        if attempt.delivery.stage is Stage.INTENT:
            self._commanded_mu[command_id] = self._approved_mu.pop(command_id, 0)
        if self._commanded_mu.get(command_id) != attempt.delivery.programmed_mu:
            yield f"the dose commanded for {command_id} is not one that the gate approved"

    def _model(self, checksum: str | None) -> Model | None:
        if checksum is not None and checksum not in self._models:
            raise ValueError("its model is not in the journal")
        return None if checksum is None else _parse_model(self._models[checksum])


def _compare(name: str, stored: Verdict, again: Verdict) -> Iterator[str]:
    if stored.dose_mu != again.dose_mu:
        yield f"{name} stores {stored.dose_mu / MU_PER_U:g} U, but gives {again.dose_mu / MU_PER_U:g} U"
    if not abs(stored.iob_u - again.iob_u) <= IOB_TOLERANCE_U:
        yield f"{name} stores {stored.iob_u:g} U on board, but gives {again.iob_u:g} U"
    before, after = ([reason.code for reason in verdict.reasons] for verdict in (stored, again))
    if before != after:
        yield f"{name} stores the reasons {before}, but gives {after}"


def _same_forecast(stored: Forecast | None, again: Forecast | None) -> bool:
    if stored is None or again is None or stored.minutes != again.minutes:
        return stored == again
    pairs = zip((*stored.mean_mg_dl, *stored.sd_mg_dl), (*again.mean_mg_dl, *again.sd_mg_dl), strict=True)
    return all(abs(one - other) <= FORECAST_TOLERANCE_MG_DL for one, other in pairs)
