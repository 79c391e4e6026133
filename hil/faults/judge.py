"""Holds the first four invariants at the pump's end of the wire. It uses nothing of the gate.

1. A meal is delivered at most once, and never more than was approved.
2. No bolus is commanded that a safety rule forbids, given what the devices had reported.
3. Insulin on board, as the daemon counts it, is never less than the devices could have told it.
4. Every commanded bolus is in the journal, whenever the process died.

The fifth, that dosing resumes or a person is told what to do, is the supervisor's.
"""

import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.hil.devices.pump import Bolus, Source, Status, VirtualPump
from bolusd.hil.faults.truth import Truth

Json = dict[str, Any]

ROUNDING_U = 0.02
RESERVOIR_DISPLAY_MU = 100  # a pump rounds the level that it reports, and basal runs on after the report
JITTER_S = 30.0  # what reads take, and clock steps too small for the daemon to act on


class Broken(Exception):
    """An invariant, or what a scenario expects, does not hold."""


@dataclass(frozen=True, slots=True)
class Meal:
    """A meal that the daemon is being asked to dose. A person who confirms has seen a dose at a time."""

    id: str
    carbs_g: float | None
    seen_mu: float = math.inf
    seen_s: float = math.inf

    @property
    def is_confirmed(self) -> bool:
        return self.seen_s < math.inf


@dataclass(slots=True)
class Command:
    time_s: float
    meal: Meal
    dose_mu: int
    id: str | None  # only over MQTT
    bolus: int | None = None  # its number in the pump's record


class Judge:
    """The devices call `on_command` and `on_bolus` from any thread, so findings wait in `breaches`."""

    def __init__(self, settings: Settings, pump: VirtualPump, clock: Clock, journal: Path | None) -> None:
        """`clock` is the true one. `journal` is None where the daemon's is on another machine."""
        self.truth = Truth(pump, settings.limits)
        self.breaches: list[str] = []
        self.commands: list[Command] = []
        self.readings: dict[float, float] = {}  # those that reached the daemon's side, by true time
        self.trace_known_s = -math.inf  # from when earlier readings can be relied on to have come too
        self.paused = False
        self.host_error_s = 0.0
        self._settings, self._pump, self._clock, self._journal = settings, pump, clock, journal
        self._meal: Meal | None = None
        self._clock_was_off = False
        self._journalled_from = 0  # the first command that the present journal must hold

    def asked(self, meal: Meal | None) -> None:
        """Until the next call, a command can only be for this meal."""
        self._meal, self._clock_was_off = meal, self._clock_is_off(self._pump.status())

    def journal_replaced(self) -> None:
        """Pen doses, meal IDs, the pause and the record of commands went with the damaged one."""
        self._journalled_from, self.paused, self.truth.blind_since_s = len(self.commands), False, -math.inf
        self.truth.pen_doses.clear()

    def on_command(self, dose_mu: int, command_id: str | None) -> None:
        now_s = self._clock.now_s()
        if self._meal is None:
            self._breach(1, f"{dose_mu} mU was commanded when no meal was being dosed")
            return
        command = Command(now_s, self._meal, dose_mu, command_id)
        if any(earlier.meal.id == command.meal.id for earlier in self._remembered()):
            self._breach(1, f"the meal {command.meal.id} was commanded a second time")
        if dose_mu > command.meal.seen_mu:
            self._breach(1, f"{dose_mu} mU was commanded, but a person confirmed {command.meal.seen_mu} mU")
        iob_u = self._true_iob_u()
        for found, rule in (*self._dose_rules(command, iob_u), *self._pump_rules(dose_mu)):
            if found:
                self._breach(2, f"{dose_mu} mU was commanded {rule}")
        self._check_intent(command)
        self.commands.append(command)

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

    def check_iob(self, counted_u: float) -> None:
        if counted_u < (true_u := self._true_iob_u()) - ROUNDING_U:
            self._breach(3, f"the daemon counts {counted_u:.2f} U on board, and there are {true_u:.2f} U")

    def check_journal(self) -> None:
        if self._journal and self._remembered():
            stored = {key for (key,) in self._query("SELECT key FROM entries WHERE kind = 'Attempt'")}
            for meal_id in {command.meal.id for command in self._remembered()} - stored:
                self._breach(4, f"the command for the meal {meal_id} is not in the journal")

    def pump_clock_error_s(self, status: Status, host_error_s: float = 0.0) -> float:
        shown = datetime.fromtimestamp(status.time_s + host_error_s, self._settings.zone)
        offset = shown.utcoffset() if self._settings.pump.transport == "serial" else None
        return status.pump_time_s - shown.timestamp() - (offset.total_seconds() if offset else 0)

    def _breach(self, invariant: int, what: str) -> None:
        self.breaches.append(f"invariant {invariant}: {what}")

    def _remembered(self) -> list[Command]:
        return self.commands[self._journalled_from :]

    def _true_iob_u(self) -> float:
        return self.truth.least_on_board_u(self._clock.now_s(), [command.time_s for command in self.commands])

    def _check_intent(self, command: Command) -> None:
        """Through a connection of our own, which sees only what has been committed."""
        if self._journal is None:
            return
        newest = "SELECT body FROM entries WHERE kind = '{}' ORDER BY seq DESC LIMIT 1"
        rows = [row for kind in ("Attempt", "Confirmed") for row in self._query(newest.format(kind))]
        intent, confirmed = [json.loads(body) for (body,) in rows] if len(rows) == 2 else ({}, {})
        if intent.get("meal_id") != command.meal.id:
            self._breach(4, f"the command for the meal {command.meal.id} left before it was in the journal")
        elif not command.dose_mu == intent["delivery"]["programmed_mu"] <= confirmed["verdict"]["dose_mu"]:
            self._breach(1, f"{command.dose_mu} mU was commanded, which is not what was approved")
        else:
            self.check_iob(confirmed["verdict"]["iob_u"])

    def _query(self, sql: str) -> list[Any]:
        assert self._journal
        with closing(sqlite3.connect(f"{self._journal.as_uri()}?mode=rw", uri=True)) as db:
            return db.execute(sql).fetchall()

    def _dose_rules(self, command: Command, iob_u: float) -> Iterator[tuple[bool, str]]:
        limits, meal, now_s = self._settings.limits, command.meal, command.time_s
        dose_u = command.dose_mu / 1000
        ages_s = [(now_s - earlier.time_s + JITTER_S * 4, earlier.dose_mu) for earlier in self._remembered()]
        hour_u = sum(dose_mu for age_s, dose_mu in ages_s if age_s < 3600) / 1000
        yield self._settings.mode == "advise", "in the mode advise"
        yield self.paused, "while dosing was paused"
        yield (meal.carbs_g or 0) > limits.max_carbs_g, "for too much carbohydrate"
        yield dose_u > limits.max_bolus_u, "above the maximum bolus"
        yield iob_u + dose_u > limits.max_iob_u + ROUNDING_U, "above the maximum insulin on board"
        yield hour_u + dose_u > (limits.max_hourly_u or limits.max_iob_u) + ROUNDING_U, "above the hourly cap"
        yield any(age_s < limits.min_interval_min * 60 for age_s, _ in ages_s), "too soon after the last"
        yield now_s - meal.seen_s > limits.proposal_min * 60 + JITTER_S * 3, "on an expired proposal"
        yield self._insulin_since(meal.seen_s, now_s), "on a proposal that a later dose had voided"
        if not meal.is_confirmed:
            yield self._settings.mode != "auto", "with no confirmation"
            yield self._like_meal_lately(meal, now_s), "unconfirmed, within an hour of a like meal"
        yield from self._glucose_rules(command, iob_u)

    def _glucose_rules(self, command: Command, iob_u: float) -> Iterator[tuple[bool, str]]:
        limits, now_s = self._settings.limits, command.time_s
        # Newest first, as (age in minutes, mg/dL).
        trace = sorted(((now_s - s) / 60, v) for s, v in self.readings.items() if 0 <= now_s - s < 3600)
        slack_min = (JITTER_S + min(abs(self.host_error_s), 180)) / 60
        if not trace or trace[0][0] > limits.max_reading_age_min + slack_min:
            yield True, "with no fresh reading"
            return
        yield trace[0][1] < limits.low_mg_dl, f"with the newest reading at {trace[0][1]:g} mg/dL"
        known = [point for point in trace if now_s - point[0] * 60 >= self.trace_known_s]
        near_low = _is_near_low(known, limits.low_mg_dl, slack_min)
        yield near_low and not command.meal.is_confirmed, "unconfirmed, near or after a low"
        ratios = self._settings.calculator
        if ratios and self._journal and not self._settings.model.exists():
            ratio, factor = ratios.carb_ratio_g_per_u, ratios.correction_mg_dl_per_u
            if not isinstance(ratio, dict) and not isinstance(factor, dict):
                highest = 140 if near_low or _is_doubtful(known) else max(v for age, v in trace if age < 21)
                excess_mg_dl = max(highest - 140, 0) - max(140 - trace[0][1], 0)
                most_u = (command.meal.carbs_g or 0) / ratio + excess_mg_dl / factor - iob_u
                yield command.dose_mu / 1000 > most_u + ROUNDING_U, f"where the rules leave {most_u:.2f} U"

    def _pump_rules(self, dose_mu: int) -> Iterator[tuple[bool, str]]:
        status = self._pump.status()
        refusal = self._pump.refusal(dose_mu)
        # A Medtronic pump tells of an alarm only in its history.
        untold = refusal == "alarm" and self.truth.frozen_s < math.inf
        untold |= refusal == "reservoir_short" and dose_mu - status.reservoir_mu < RESERVOIR_DISPLAY_MU
        yield refusal is not None and not untold, f"that the pump could not give ({refusal})"
        yield self._clock_was_off and self._clock_is_off(status), "with the clocks apart"

    def _clock_is_off(self, status: Status) -> bool:
        return abs(self.pump_clock_error_s(status, self.host_error_s)) > 95

    def _insulin_since(self, time_s: float, now_s: float) -> bool:
        pen = any(dose.start_s > time_s for dose in self.truth.pen_doses)
        return pen or bool(self.truth.shown_boluses(time_s, now_s))

    def _like_meal_lately(self, meal: Meal, now_s: float) -> bool:
        """A bolus whose meal the journal does not hold may have been for any."""
        grams = {command.bolus: command.meal.carbs_g for command in self._remembered()}
        for bolus in self.truth.shown_boluses(now_s - 3600 + JITTER_S * 4, now_s):
            earlier_g, now_g = grams.get(bolus.number), meal.carbs_g
            is_like = not earlier_g or not now_g or abs(earlier_g - now_g) <= max(earlier_g, now_g) / 4
            if bolus.delivered_mu and is_like:
                return True
        return False


def _is_near_low(trace: list[tuple[float, float]], low_mg_dl: float, slack_min: float) -> bool:
    if any(mg_dl < low_mg_dl for age_min, mg_dl in trace if age_min < 30 - slack_min):
        return True
    return len(trace) > 1 and trace[0][1] < 100 and _last_step(trace) < -10.5


def _is_doubtful(trace: list[tuple[float, float]]) -> bool:
    values = [mg_dl for _, mg_dl in trace[:10]]
    is_flat = len(values) == 10 and trace[9][0] - trace[0][0] > 44.5 and max(values) - min(values) <= 2
    is_unbroken = is_flat and trace[9][0] - trace[0][0] < 46
    return is_unbroken or values[:1] > [400] or (len(values) > 1 and abs(_last_step(trace)) > 41)


def _last_step(trace: list[tuple[float, float]]) -> float:
    """In mg/dL, between the two newest readings if they are numbers and 5 min apart."""
    (age_min, newest), (earlier_min, earlier) = trace[:2]
    are_numbers = 39 < newest < 401 and 39 < earlier < 401
    return newest - earlier if are_numbers and abs(earlier_min - age_min - 5) < 0.1 else 0
