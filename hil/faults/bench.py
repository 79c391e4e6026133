"""What a person in a scenario can ask of the daemon. The judge is told of each request, and of its truth."""

import math
from abc import abstractmethod
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.hil.devices.pump import Bolus
from bolusd.hil.faults.facts import Ask
from bolusd.hil.faults.judge import Broken, Json
from bolusd.hil.faults.meals import Meal
from bolusd.hil.faults.truth import Span
from bolusd.hil.faults.world import World, codes, step

ENDS = ("dosed", "uncertain", "advised", "refused")  # the best first


def expect(found: object, wanted: object, what: str) -> None:
    """`wanted` is the value itself, or a set that `found` must include."""
    if not (wanted <= found if isinstance(wanted, set) and isinstance(found, set) else wanted == found):
        raise Broken(f"{what}: expected {wanted}, and found {found}")


class Bench(World):
    usual_meal_g = 50.0

    def __init__(self, settings: Settings, clock: Clock, old_pump: bool, journal: Path | None) -> None:
        super().__init__(settings, clock, old_pump, journal)
        self.mishaps = 0
        self._ends: dict[str, str] = {}  # by the meal's name: the best that came of it
        self._ids: set[str] = set()
        self._seen: dict[str, Ask] = {}  # by decision ID
        self._logged: dict[str, Span] = {}  # pen doses, by the entry's ID
        self._unsaved: list[Span] = []
        self.start_error = ""  # why the daemon would not start

    @abstractmethod
    def _request(self, command: str, **arguments: Any) -> Json:
        """Raises BadInput or Failure as the command line would."""

    def ask(self, command: str, ask: Ask | None = None, **arguments: Any) -> Json:
        """An error is an answer too."""
        self.judge.asked(ask)
        commands = len(self.judge.commands)
        try:
            answer = self._request(command, **arguments)
        except (BadInput, Failure) as error:
            reason = {
                "code": "bad_input" if isinstance(error, BadInput) else "failure",
                "message": str(error),
            }
            answer = {"status": "error", "dose_u": 0.0, "reasons": [reason]}
        if ask and ask.meal:
            if len(self.judge.commands) > commands and answer["status"] == "sent":
                self._ended(ask.meal.name, "dosed")
            self._ended(ask.meal.name, "advised" if answer.get("status") == "advised" else "refused")
        return answer

    def status(self) -> Json:
        status = self.ask("status")
        for decision in status.get("proposals", ()):
            self._see(decision)
        return status

    @step
    def meal(
        self,
        /,
        carbs_g: float,
        meal_id: str,
        same_as: str | None = None,
        is_a_part: bool = False,
        **flags: float,
    ) -> Json:
        """Only the judge is told that it is the same meal as an earlier ID, or a further part of it."""
        now_s, meals = self.clock.now_s(), self.judge.facts.meals
        meal = meals.announced(meal_id, same_as, now_s - 60 * flags.get("ago_min", 0), now_s)
        if is_a_part:
            meal.is_in_parts = True
            meal.times_s.append(now_s)
            meal.claim(meal.grams + carbs_g)
        meal.claim(carbs_g)
        self._ids.add(meal_id)
        ask = Ask(meal, meal_id, id_was_spent=meal_id in meals.spent_ids)
        decision = self._decide("meal", ask, carbs_g=carbs_g, **flags)
        if decision["status"] != "error":
            meal.is_dated, meal.unanswered_since_s = True, math.inf
        return decision

    @step
    def revise(self, meal_id: str, carbs_g: float | None = None, ago_min: float | None = None) -> Json:
        if (meal := self.judge.facts.meals.by_id.get(meal_id)) is None:
            return self.ask("revise", id=meal_id, carbs_g=carbs_g, ago_min=ago_min)
        meal.mentioned_s = now_s = self.clock.now_s()
        if carbs_g is None and ago_min is None:  # a person may ask for what they declined
            meal.proposed_mu += meal.declined_mu
            meal.declined_mu = 0
        if ago_min is not None and now_s - 60 * ago_min < min(meal.times_s):
            meal.times_s.append(now_s - 60 * ago_min)
        if carbs_g is not None:
            meal.claim(carbs_g)
        decision = self._decide("revise", Ask(meal, meal_id), carbs_g=carbs_g, ago_min=ago_min)
        if carbs_g is not None and decision["status"] != "error" and len(meal.ids) == 1:
            meal.grams, meal.is_dated = carbs_g, meal.is_dated and carbs_g > 0
        return decision

    @step
    def confirm(self, decision_id: str, less_u: float | None = None) -> Json:
        ask = self._seen[decision_id]
        if less_u is None:
            return self.ask("confirm", ask, id=decision_id)
        if ask.meal:
            ask.meal.declined_mu = ask.seen_mu - round(less_u * 1000)
        answer = self.ask(
            "confirm", replace(ask, seen_mu=round(less_u * 1000)), id=decision_id, dose_u=less_u
        )
        if answer["status"] == "sent" and less_u * 1000 < ask.seen_mu:
            self.judge.facts.declined_s = self.clock.now_s()
        return answer

    @step
    def cancel(self, decision_id: str) -> Json:
        answer = self.ask("cancel", id=decision_id)
        if meal := self._seen[decision_id].meal:
            meal.is_dated = False
            if codes(answer) == {"cancelled"} and not self._may_lose_entries():
                self.judge.facts.declined_s = self.clock.now_s()
        return answer

    def dose(self, carbs_g: float, meal_id: str, **flags: Any) -> Json:
        """Announce a meal, and confirm it if asked to."""
        decision = self.meal(carbs_g, meal_id, **flags)
        return self.confirm(decision["id"]) if decision["status"] == "proposed" else decision

    def is_a_repeat(self, decision_id: str) -> bool:
        """Whether the decision is for a meal that was announced under more than one ID."""
        meal = self._seen[decision_id].meal
        return meal is not None and len(meal.ids) > 1

    @step
    def log(
        self,
        insulin_u: float | None = None,
        carbs_g: float | None = None,
        for_meal: str | None = None,
        truly_u: float | None = None,
    ) -> Json:
        """A pen dose, food or both. The patient gets `truly_u`, if that is not what was typed."""
        now_s, meal = self.clock.now_s(), None
        if carbs_g:
            meal = self.judge.facts.meals.logged(for_meal or f"log-{len(self.steps)}", carbs_g, now_s, now_s)
        if self.patient and insulin_u:
            self.patient.body.bolus(insulin_u if truly_u is None else truly_u)
        answer = self.ask("log", insulin_u=insulin_u, carbs_g=carbs_g)
        dose = Span(self.clock.now_s(), self.clock.now_s(), insulin_u or 0)
        if "a restart would lose it" in str(answer):
            self._unsaved.append(dose)
        if insulin_u and ("reasons" not in answer or dose in self._unsaved):
            self.judge.truth.pen_doses.append(dose)
            self._logged[answer.get("id", "")] = dose
            if meal:
                meal.pen_doses.append(dose)
        return answer

    @step
    def retract(self, entry_id: str) -> Json:
        answer, pen_doses = self.ask("retract", id=entry_id), self.judge.truth.pen_doses
        if (dose := self._logged.get(entry_id)) and dose in pen_doses:
            pen_doses.remove(dose)
            for meal in self.judge.facts.meals.by_id.values():
                meal.lift_proposal()
            if "reasons" not in answer:
                self.judge.facts.retracted.append(dose)
        return answer

    @step
    def meter(self, mg_dl: float) -> None:
        if "reasons" not in self.ask("log", meter=mg_dl):
            self.judge.facts.meters[self.clock.now_s()] = mg_dl

    @step
    def pause(self) -> None:
        self.judge.facts.paused |= "reasons" not in self.ask("pause")

    @step
    def resume(self) -> None:
        self.judge.facts.paused = False
        self.ask("resume")

    @step
    def settle(self, units: float) -> Json:
        return self.ask("settle", insulin_u=units)

    @step
    def restart(self) -> None:
        self.judge.asked(None)
        truth = self.judge.truth
        truth.pen_doses = [dose for dose in truth.pen_doses if dose not in self._unsaved]
        self._start()
        if not self.start_error:
            self.judge.check_journal()

    @step
    def keypad(self, units: float, minutes: int = 0, for_meal: str = "") -> None:
        bolus = self.pump.bolus(round(units * 1000), keypad=True, duration_s=minutes * 60)
        if isinstance(bolus, Bolus) and (meal := self.judge.facts.meals.by_id.get(for_meal)):
            meal.keypad_boluses.append(bolus.number)

    def unsettled_decision_id(self) -> str | None:
        """Where the daemon's recent decisions do not say, it is the last that was commanded."""
        waiting = [d for d in self.ask("recent").get("decisions", ()) if d["status"] in ("sent", "uncertain")]
        return str(waiting[0]["id"]) if waiting else self.judge.commands[-1].decision_id

    def new_meal_id(self) -> str:
        return f"meal-{len(self._ids) + 1}"

    def tally(self) -> Counter[str]:
        """Real meals by how they ended. One that was commanded is `dosed` if the pump said so, else `uncertain`."""
        for meal in filter(None, (command.ask.meal for command in self.judge.commands)):
            self._ended(meal.name, "uncertain")
        counts = Counter(self._ends.values())
        given = [command.ask.meal for command in self.judge.commands if command.bolus is not None]
        counts["uncertain_given"] = sum(
            self._ends[name] == "uncertain" for name in {m.name for m in given if m}
        )
        counts["meals"], counts["mishaps"] = len(self._ends), self.mishaps
        counts["follow_ups"], counts["basal_stops"] = given.count(None), len(self.judge.stops)
        return counts

    def _may_lose_entries(self) -> bool:
        """Whether the journal is failing, so that a restart could forget what was just done."""
        return "journal_failing" in codes(self.ask("status"))

    def _ended(self, name: str, end: str) -> None:
        self._ends[name] = min(end, self._ends.get(name, end), key=ENDS.index)

    def _decide(self, command: str, ask: Ask, **arguments: Any) -> Json:
        decision = self.ask(command, ask, id=ask.meal_id, **arguments)
        if ask.meal and decision.get("carbs_g"):
            self._note_habit(ask.meal, decision)
        if decision["status"] in ("proposed", "advised") and decision["id"] not in self._seen:
            is_new = decision["source"] not in ("second_offer", "scheduled")  # those were worked out earlier
            self._see(decision, ask if is_new else None)
            if is_new:
                self.judge.check_iob(decision["iob_u"])
        return decision

    def _see(self, decision: Json, ask: Ask | None = None) -> None:
        if ask is None and decision["source"] != "follow_up":
            ask = Ask(self.judge.facts.meals.by_id[decision["meal_id"]], decision["meal_id"])
        if ask and ask.meal:
            self._note_habit(ask.meal, decision)
            if decision["source"] == "scheduled":  # it comes up only when no other proposal waits
                ask.meal.times_s.append(self.clock.now_s())
        seen_mu, now_s = round(decision["dose_u"] * 1000), self.clock.now_s()
        seen = replace(ask or Ask(), decision_id=decision["id"], seen_mu=seen_mu, seen_s=now_s)
        self._seen.setdefault(decision["id"], seen)

    def _note_habit(self, meal: Meal, decision: Json) -> None:
        if decision["habitual_u"] and decision["carbs_g"]:
            shown_u = decision["habitual_u"] + 0.005  # it is rounded
            meal.habitual_u_per_g = max(meal.habitual_u_per_g, shown_u / decision["carbs_g"])
