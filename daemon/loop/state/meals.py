"""Every meal's account, kept up as the journal's entries come."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from bolusd.daemon.loop.journal.entries import Alarm, Change, Closed, MealChanged, MealRecord, Source, Status
from bolusd.daemon.loop.state import account as rules
from bolusd.daemon.loop.state.account import Account
from bolusd.daemon.loop.state.case import Case
from bolusd.daemon.loop.state.reasons import Note
from bolusd.safety.limits import OLDEST_MEAL_S


@dataclass(slots=True)
class Meals:
    accounts: dict[str, Account] = field(default_factory=dict)  # by the meal's key, without their insulin
    declined_s: float | None = None  # when a person last lowered or cancelled a meal's dose

    def changed(self, entry: MealChanged, time_s: float) -> None:
        account = self.accounts.get(entry.meal.key) or Account(entry.meal)
        self.accounts[entry.meal.key] = rules.after_change(account, entry.change, entry.meal, time_s)

    def decided(self, case: Case) -> None:
        if case.meal_key is None and case.decided.source is not Source.FOLLOW_UP:
            case.meal_key = self._open_for_format_1(case)
        self._step(case, rules.after_decision)

    def confirmed(self, case: Case, time_s: float) -> None:
        if case.meal_key and case.was_lowered:
            self.declined_s = time_s
            self._step(case, rules.after_lowering)
        if case.status is Status.REFUSED:
            self._step(case, rules.after_refusal)

    def attempted(self, case: Case) -> None:
        self._step(case, rules.after_attempt)

    def closed(self, case: Case, closed: Closed, time_s: float) -> None:
        if closed.status is Status.REFUSED:
            self._step(case, rules.after_refusal)
        elif closed.reason.code == Note.CANCELLED.code and case.meal_key:
            self.declined_s = time_s
            self._step(case, lambda account, _: replace(account, was_kept=False))
        elif closed.reason.code in (Note.REPLACED.code, Note.RESTARTED.code):
            self._step(case, lambda account, _: replace(account, was_offered=False))

    def alarmed(self, alarms: Iterable[Alarm]) -> None:
        seen = {key for alarm in alarms if alarm.acknowledged_by is not None for key in alarm.about}
        for key in {key for alarm in alarms for key in alarm.about} & self.accounts.keys():
            self.accounts[key] = replace(self.accounts[key], is_acknowledged=key in seen)

    def forget_before(self, cut_s: float) -> None:
        self.accounts = {key: a for key, a in self.accounts.items() if a.meal.announced_s >= cut_s}

    def move(self, moved: Callable[[float], float]) -> None:
        self.declined_s = self.declined_s and moved(self.declined_s)
        for key, account in self.accounts.items():
            old = account.meal
            meal = replace(
                old,
                time_s=moved(old.time_s),
                announced_s=moved(old.announced_s),
                other_times_s=tuple(map(moved, old.other_times_s)),
                said={name: replace(food, time_s=moved(food.time_s)) for name, food in old.said.items()},
            )
            self.accounts[key] = replace(
                account,
                meal=meal,
                asked_s=moved(account.asked_s),
                revised_s=moved(account.revised_s),
                joined_s=moved(account.joined_s),
                is_misdated=True,
            )

    def _step(self, case: Case, rule: Callable[[Account, Case], Account]) -> None:
        if case.meal_key in self.accounts:
            self.accounts[case.meal_key] = rule(self.accounts[case.meal_key], case)

    def _open_for_format_1(self, case: Case) -> str:
        """That format kept no meals, so each is made from its decisions."""
        decided, food = case.decided, case.meal
        meal = MealRecord.announced(decided.id, decided.meal_id, food, case.time_s)
        for account in self.accounts.values():
            if account.meal.id == meal.id and case.time_s - account.meal.time_s <= OLDEST_MEAL_S:
                meal = replace(rules.revised(account.meal, None, food.time_s), parts=meal.parts)
        if any(
            0 <= case.time_s - dosed.time_s < rules.REPEAT_S
            for dosed in decided.situation.snapshot.dosed_meals
        ):
            meal = replace(meal, may_be_repeat=case.status is Status.REFUSED)
        self.changed(MealChanged(meal.id, Change.NEW, meal), case.time_s)
        return meal.key
