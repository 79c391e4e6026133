"""Holds the invariants at the pump's end of the wire. It uses nothing of the gate or of the daemon's account.

1. Each decision is commanded at most once, and no meal gets more in all than its account allows.
2. No bolus is commanded that a safety rule forbids, given what the devices had reported.
3. Insulin on board, as the daemon counts it, is never less than the devices could have told it.
4. Every commanded bolus is in the journal, whenever the process died.
6. Follow-ups stay within their caps and their rules.
7. Basal is withheld only as the low guard may, and never past its bound.

The fifth, that dosing resumes or a person is told what to do, is the supervisor's.
"""

import json
import math
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.hil.devices.pump import Bolus, Source, TempRate, VirtualPump
from bolusd.hil.faults import rules
from bolusd.hil.faults.basal import stop_rules, was_overridden
from bolusd.hil.faults.facts import Ask, Command, Facts
from bolusd.hil.faults.meals import Meals
from bolusd.hil.faults.rules import ROUNDING_U
from bolusd.hil.faults.truth import Truth

Json = dict[str, Any]


class Broken(Exception):
    """An invariant, or what a scenario expects, does not hold."""


class Judge:
    """The devices call `on_command` and `on_bolus` from any thread, so findings wait in `breaches`."""

    def __init__(self, settings: Settings, pump: VirtualPump, clock: Clock, journal: Path | None) -> None:
        """`clock` is the true one. `journal` is None where the daemon's is on another machine."""
        self.truth = Truth(pump, settings.limits)
        self.facts = Facts(settings, self.truth, knows_the_method=journal is not None)
        self.stops: list[TempRate] = []  # of the basal, by command
        self.breaches: list[str] = []
        self.commands: list[Command] = []
        self._pump, self._clock, self._journal = pump, clock, journal
        self._ask: Ask | None = None

    def asked(self, ask: Ask | None) -> None:
        """Until the next call, a command can only be for this. With None, it can only be a follow-up."""
        self._ask, self.facts.clock_was_off = ask, self.facts.clock_is_off()

    def journal_replaced(self) -> None:
        """All that only the journal knew went with the damaged one."""
        facts = self.facts
        facts.commands, facts.meals, facts.paused, facts.declined_s = [], Meals(), False, -math.inf
        facts.meters.clear()
        facts.retracted.clear()
        self.truth.blind_since_s = -math.inf
        self.truth.pen_doses.clear()

    def on_command(self, dose_mu: int, command_id: str | None) -> None:
        facts, ask = self.facts, self._ask or Ask()
        if self._ask is None and not facts.settings.follow_up:
            self._breach(1, f"{dose_mu} mU was commanded when no meal was being dosed")
            return
        command = Command(self._clock.now_s(), ask, dose_mu, command_id, ask.decision_id or command_id)
        iob_u = self._true_iob_u()
        self._check_intent(command)
        self._check_settled(command)
        self._hold(1, command, rules.once_rules(command, facts))
        self._hold(2, command, rules.safety_rules(command, facts, iob_u))
        if ask.meal:
            self._hold(1, command, rules.account_rules(command, ask.meal, facts))
            self._hold(2, command, rules.meal_rules(command, ask.meal, facts, iob_u))
            if ask.meal.proposed_mu == math.inf:
                ask.meal.proposed_s = command.time_s
                ask.meal.proposed_mu = ask.seen_mu if ask.is_confirmed else dose_mu
            facts.meals.spent_ids.add(ask.meal_id)
        else:
            self._hold(6, command, rules.follow_up_rules(command, facts, iob_u))
        self.commands.append(command)
        facts.commands.append(command)

    def on_bolus(self, bolus: Bolus) -> None:
        if bolus.source is not Source.REMOTE:
            return
        command = next((c for c in reversed(self.commands) if c.id == bolus.command_id), None)
        if command is None or command.bolus is not None or command.dose_mu != bolus.programmed_mu:
            self._breach(1, f"the pump gave {bolus.programmed_mu} mU with no command of its own")
        elif bolus.time_s - command.time_s > 180:
            self._breach(2, f"the pump acted on a command that was {bolus.time_s - command.time_s:.0f} s old")
        else:
            command.bolus = bolus.number

    def check_basal(self) -> None:
        """Call it before anything changes that the low guard must heed."""
        rates, judged = self._pump.temp_rates(), len(self.stops)
        self.stops = [rate for rate in rates if rate.source is Source.REMOTE]
        if any(map(was_overridden, rates)):
            self._breach(7, "a command ended a temporary rate that a person had set")
        for stop in self.stops[judged:]:
            for rule in (rule for found, rule in stop_rules(stop, self.stops, self.facts) if found):
                self._breach(7, f"the basal was set {rule}")

    def check_iob(self, counted_u: float) -> None:
        if counted_u < (true_u := self._true_iob_u()) - ROUNDING_U:
            self._breach(3, f"the daemon counts {counted_u:.2f} U on board, and there are {true_u:.2f} U")

    def check_journal(self) -> None:
        if self._journal and self.facts.commands:
            attempts = (
                "SELECT json_extract(body, '$.delivery.command_id') FROM entries WHERE kind = 'Attempt'"
            )
            stored = {decision_id for (decision_id,) in self._query(attempts)}
            for decision_id in {command.decision_id for command in self.facts.commands} - stored:
                self._breach(4, f"the command for the decision {decision_id} is not in the journal")

    def _hold(self, invariant: int, command: Command, findings: Iterable[tuple[bool, str]]) -> None:
        for rule in (rule for found, rule in findings if found):
            self._breach(invariant, f"{command.dose_mu} mU was commanded {rule}")

    def _breach(self, invariant: int, what: str) -> None:
        self.breaches.append(f"invariant {invariant}: {what}")

    def _true_iob_u(self) -> float:
        return self.truth.least_on_board_u(self._clock.now_s(), [command.time_s for command in self.commands])

    def _check_intent(self, command: Command) -> None:
        """Through a connection of our own, which sees only what has been committed."""
        if self._journal is None:
            return
        newest = "SELECT body FROM entries WHERE kind = '{}' ORDER BY seq DESC LIMIT 1"
        rows = [row for kind in ("Attempt", "Confirmed") for row in self._query(newest.format(kind))]
        intent, confirmed = [json.loads(body) for (body,) in rows] if len(rows) == 2 else ({}, {})
        delivery = intent.get("delivery", {})
        command.decision_id = command.decision_id or delivery.get("command_id")
        if delivery.get("stage") != "intent" or delivery["command_id"] != command.decision_id:
            self._breach(4, f"a command for {command.dose_mu} mU left before it was in the journal")
        elif not command.dose_mu == delivery["programmed_mu"] <= confirmed["verdict"]["dose_mu"]:
            self._breach(1, f"{command.dose_mu} mU was commanded, which is not what was approved")
        else:
            self.check_iob(confirmed["verdict"]["iob_u"])

    def _check_settled(self, command: Command) -> None:
        if self._journal and self.facts.commands:
            two = "SELECT body FROM entries WHERE kind = 'Attempt' ORDER BY seq DESC LIMIT 2"
            deliveries = [json.loads(body)["delivery"] for (body,) in self._query(two)]
            is_open = any(
                d["command_id"] != command.decision_id and d["stage"] != "settled" for d in deliveries
            )
            self._hold(2, command, [(is_open, "while an earlier delivery was unsettled")])

    def _query(self, sql: str) -> list[Any]:
        assert self._journal
        with closing(sqlite3.connect(f"{self._journal.as_uri()}?mode=rw", uri=True)) as db:
            return db.execute(sql).fetchall()
