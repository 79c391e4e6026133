"""The account of a meal: when it began, its grams, and the insulin that it has had.

In doubt, food counts once and insulin counts in full. Everything here is pure. The rules on the cap and
on when a person must confirm are the gate's, in `safety/meal.py`.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TypeVar

from bolusd.daemon.dosing.habit import MEAL_BOLUS_S, UNCOUNTED_MEAL_G
from bolusd.daemon.dosing.method import MealSoFar
from bolusd.daemon.dosing.situation import WITH_A_MEAL_S, is_for_meal
from bolusd.daemon.loop.journal.entries import Change, Logged, MealRecord, Source, Status
from bolusd.daemon.loop.state.case import Case
from bolusd.safety.delivery import Stage
from bolusd.safety.limits import LIKE_MEAL_S, OFFER_AGAIN_S, OLDEST_MEAL_S, PUMP_CLOCK_ERROR_S
from bolusd.safety.meal import is_like
from bolusd.safety.reasons import Rule
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, Dose, Meal

FURTHER_PART_S = 30 * MINUTE_S
NEW_GRAMS_S = 5 * MINUTE_S
REPEAT_S = 15 * MINUTE_S
# The same time said twice, as by `--ago`, comes out a little different.
SAME_START_S = MINUTE_S
# Advice is taken by pen, which rounds.
ADVICE_TAKEN_SHARE = 0.9
DUST_U = 1e-6
AROUND_S = 36 * HOUR_S

T = TypeVar("T")
_start_s, _dose_s = attrgetter("time_s"), attrgetter("dose.time_s")


@dataclass(frozen=True, slots=True)
class Given:
    """A bolus, and what is known of its purpose."""

    dose: Dose
    meal_key: str | None = None  # of our own command for a meal
    food_id: str | None = None  # of the entry that logged it with food
    is_follow_up: bool = False
    id: str = ""  # of our command or of the logged entry; empty where only the pump knows of it


@dataclass(frozen=True, slots=True)
class LoggedEntry:
    id: str
    time_s: float
    entry: Logged
    is_retracted: bool = False
    is_misdated: bool = False  # by a step of the clock


@dataclass(frozen=True, slots=True)
class Plan:
    """All the insulin that a meal was to have, at the grams and time that it then had."""

    total_u: float
    meal: Meal


@dataclass(frozen=True, slots=True)
class Account:
    meal: MealRecord
    decision_id: str = ""  # the newest
    asked_s: float = -math.inf  # when a person last announced or revised it
    need_u: float = 0.0  # in all, by the newest decision
    cap_u: float | None = None
    plan: Plan | None = None  # of the newest proposal that was commanded or lowered
    declined_u: float = 0.0
    command_id: str | None = None  # of the newest command, sent or not
    is_unsettled: bool = False
    was_kept: bool = False  # a refusal, the pump or the radio kept insulin from it
    was_offered: bool = False  # the rest, since then
    is_acknowledged: bool = False
    shrunk_from: Plan | None = None  # while a revision has left it smaller or earlier
    revised_s: float = 0.0
    had_when_shrunk_u: float | None = None
    is_misdated: bool = False  # by a step of the clock
    # An announcement that was taken for this meal may really have been other food, of its own time and size.
    joined_s: float = -math.inf
    earlier_g: tuple[float | None, ...] = ()
    # Filled in by `with_insulin`.
    had: tuple[Dose, ...] = ()
    dosed_s: float | None = None  # of our last command for it, or else of its first bolus but a follow-up
    is_food: bool = False  # it counts as eaten

    @property
    def had_u(self) -> float:
        return sum(dose.units for dose in self.had)

    @property
    def has_its_need(self) -> bool:
        return bool(self.had) and self.had_u >= self.need_u - DUST_U

    @property
    def is_fully_dosed(self) -> bool:
        return self.dosed_s is not None and self.has_its_need and not (self.is_unsettled or self.declined_u)

    @property
    def is_repeat(self) -> bool:
        return self.meal.may_be_repeat and self.command_id is None

    @property
    def lacks_insulin(self) -> bool:
        return self.was_kept and not (self.has_its_need or self.is_repeat or self.meal.carbs_g == 0)

    def is_short(self, now_s: float) -> bool:
        return self.lacks_insulin and now_s - self.meal.time_s <= OFFER_AGAIN_S

    @property
    def excess_g(self) -> float:
        """About how much food would make up for the insulin that a revision has left over."""
        if self.shrunk_from is None or not self.had:
            return 0.0
        full_u, full_g = self.shrunk_from.total_u or self.had_u, self.shrunk_from.meal.carbs_g
        full_g = full_g or UNCOUNTED_MEAL_G
        by_grams_u = full_u if self.meal.carbs_g is None else full_u * self.meal.carbs_g / full_g
        needs_u = by_grams_u if self.cap_u is None else min(by_grams_u, self.cap_u + self.declined_u)
        # A bolus from before the revision may come to light after it, and one under way may be dated after it.
        dated_before_u = sum(d.units for d in self.had if d.time_s < self.revised_s - PUMP_CLOCK_ERROR_S)
        had_then_u = max(dated_before_u, min(self.had_u, self.had_when_shrunk_u or 0))
        return max(had_then_u - needs_u, 0) * full_g / full_u

    @property
    def so_far(self) -> MealSoFar:
        meal, plan = self.meal, self.plan
        if meal.is_not_eaten:
            return MealSoFar(self.had, meal.other_times_s, 0.0, is_as_proposed=True)
        if plan is None or (plan.meal.carbs_g is not None and (meal.carbs_g or 0) > plan.meal.carbs_g):
            return MealSoFar(self.had, meal.other_times_s, declined_u=self.declined_u)
        return MealSoFar(self.had, meal.other_times_s, plan.total_u, plan.meal == meal.food, self.declined_u)


# Which meal an announcement, a revision or logged food is about.


def place(
    new: MealRecord, accounts: Sequence[Account], logged: Iterable[LoggedEntry], another: bool, may_join: bool
) -> tuple[Change, MealRecord]:
    """`new` is the announcement as a meal of its own, and `accounts` are newest first. Its ID is not spent."""
    if own := _named(new, accounts):
        change, meal = _said_to_be_another(own, new) if another else (Change.RETRY, _retried(own, new))
    else:
        change, meal = (Change.NEW, new) if another else _guessed(new, accounts, logged, may_join)
    first_s = (own or new).said.get(new.id, new).time_s
    time_s = new.time_s if new.time_s < first_s - SAME_START_S else first_s
    return change, replace(meal, said={**meal.said, new.id: Meal(time_s, new.carbs_g)})


def without_wrong_guess(new: MealRecord, accounts: Sequence[Account]) -> MealRecord | None:
    """The meal that this ID was taken for, as it was before, now that the ID is said to be another meal."""
    meal = _named(new, accounts)
    if meal is None or new.id in meal.parts:
        return None
    said = {name: food for name, food in meal.said.items() if name != new.id}
    if said and len(meal.parts) == 1 and meal.carbs_g == meal.said.get(new.id, new).carbs_g:
        meal = replace(meal, parts={meal.id: [*said.values()][-1].carbs_g})
    return replace(meal, said=said, ids={name: part for name, part in meal.ids.items() if name != new.id})


def may_really_be(meal: MealRecord, accounts: Sequence[Account], now_s: float) -> MealRecord | None:
    """Another meal that lacks insulin, and that this one may be again. Its rise would then be dosed too."""
    others = [a for a in accounts if a.meal.key != meal.key and now_s - a.meal.time_s <= OLDEST_MEAL_S]
    lacking = (a.meal for a in others if a.had_u < a.need_u - DUST_U and not a.is_repeat)
    alike = [other for other in lacking if _like_part(other, meal.carbs_g)]
    return next(iter(alike or [a.meal for a in others if a.is_short(now_s) and not a.had]), None)


def place_logged(food: LoggedEntry, accounts: Sequence[Account]) -> MealRecord | None:
    """The meal that logged food is again, if any. An earlier time lowers its cap, but does not date it."""
    counted = [account for account in accounts if account.meal.carbs_g is not None]
    if same := _same_food(counted, Meal(food.time_s, food.entry.carbs_g), math.inf):
        meal = same[0].meal
        earlier_s = (food.time_s,) if food.time_s < meal.time_s - SAME_START_S else ()
        return replace(
            meal, logged_ids=(*meal.logged_ids, food.id), other_times_s=meal.other_times_s + earlier_s
        )
    return None


def without_undosed_part(account: Account) -> MealRecord | None:
    """A cancelled further part must not enlarge a later dose."""
    meal, (*kept, last) = account.meal, account.meal.parts
    if not kept or (account.plan and account.plan.meal.carbs_g == meal.carbs_g):
        return None
    ids = {name: part for name, part in meal.ids.items() if part != last}
    return replace(meal, parts={part: meal.parts[part] for part in kept}, ids=ids)


def revised(meal: MealRecord, carbs_g: float | None, time_s: float | None) -> MealRecord:
    if carbs_g is not None:
        said = {name: Meal(food.time_s, carbs_g) for name, food in meal.said.items()}
        meal = replace(_with_grams(meal, carbs_g), is_not_eaten=carbs_g == 0, said=said)
    if time_s is not None:
        said = {name: Meal(min(food.time_s, time_s), food.carbs_g) for name, food in meal.said.items()}
        meal = replace(_dated(meal, time_s), said=said)
    return replace(meal, may_be_repeat=False)


def unclaimed_food(accounts: Iterable[Account], logged: Iterable[LoggedEntry]) -> list[LoggedEntry]:
    """The logged food that is no announced meal."""
    claimed = {entry_id for account in accounts for entry_id in account.meal.logged_ids}
    return [
        item for item in logged if item.entry.carbs_g and not item.is_retracted and item.id not in claimed
    ]


def _logged_like(new: MealRecord, foods: Iterable[LoggedEntry]) -> list[LoggedEntry]:
    """An uncounted meal is never like logged food."""
    near = (food for food in foods if _is_near(food.time_s, new.food, new.announced_s))
    return [food for food in near if new.carbs_g is not None and is_like(new.carbs_g, food.entry.carbs_g)]


def _named(new: MealRecord, accounts: Sequence[Account]) -> MealRecord | None:
    own = next((a.meal for a in accounts if new.id in a.meal.ids), None)
    return own if own and new.announced_s - own.time_s <= OLDEST_MEAL_S else None


def _guessed(
    new: MealRecord, accounts: Sequence[Account], logged: Iterable[LoggedEntry], may_join: bool
) -> tuple[Change, MealRecord]:
    now_s = new.announced_s
    if same := _same_food(accounts, new.food, now_s):
        return Change.SAME_FOOD, _said_again(*same, new)

    near = [account for account in accounts if _is_near(account.meal.time_s, new.food, now_s)]
    alike = [a for a in accounts if a.dosed_s is not None and _like_part(a.meal, new.carbs_g)]
    just_dosed = [a for a in alike if now_s - (a.dosed_s or 0) < REPEAT_S and (a.plan or a in near)]
    new = replace(new, may_be_repeat=bool(just_dosed))
    may_join = may_join and not (just_dosed or any(account in near for account in alike))
    joined = (_joined(account, new) for account in near if may_join and not account.is_repeat)
    change, meal = next(filter(None, joined), (Change.NEW, new))
    if not (foods := _logged_like(new, unclaimed_food(accounts, logged))):
        return change, meal
    time_s, logged_ids = min(new.time_s, *map(_start_s, foods)), tuple(food.id for food in foods)
    if change is Change.FURTHER_PART and time_s >= meal.time_s:  # a second course that was logged first
        return change, replace(meal, logged_ids=meal.logged_ids + logged_ids)
    return Change.SAME_FOOD, replace(new, time_s=time_s, logged_ids=logged_ids, began_as_logged=True)


def _said_to_be_another(meal: MealRecord, new: MealRecord) -> tuple[Change, MealRecord]:
    """An ID that was taken for other food is set free of it, and keeps the time first given for it."""
    if new.id not in meal.parts:
        return Change.NEW, replace(new, time_s=min(new.time_s, meal.said.get(new.id, meal).time_s))
    if meal.began_as_logged and new.id == meal.id:
        time_s = min((food.time_s for food in meal.said.values()), default=meal.time_s)
        meal = replace(meal, time_s=time_s, other_times_s=(), logged_ids=(), began_as_logged=False)
    return Change.RETRY, _retried(meal, new)


def _retried(meal: MealRecord, new: MealRecord) -> MealRecord:
    if new.id in meal.parts or len(meal.parts) == 1:
        meal = replace(meal, parts={**meal.parts, meal.ids[new.id]: new.carbs_g}, is_not_eaten=False)
    return _no_later_than(meal, new.time_s)


def _said_again(account: Account, part: str, new: MealRecord) -> MealRecord:
    """Once a meal has had insulin, only `revise` can make it larger."""
    meal = replace(account.meal, ids={**account.meal.ids, new.id: part})
    if new.carbs_g is not None and len(meal.parts) == 1:
        most_g = meal.carbs_g if meal.carbs_g is not None and (account.had or account.plan) else math.inf
        meal = replace(meal, parts={part: min(new.carbs_g, most_g)})
    return _no_later_than(meal, new.time_s)


def _joined(account: Account, new: MealRecord) -> tuple[Change, MealRecord] | None:
    """Unlike grams soon after a meal replace its grams, or are a further part of it."""
    meal, now_s, apart_s = account.meal, new.announced_s, abs(new.time_s - account.meal.time_s)
    just_announced = new.time_s == now_s and now_s - meal.announced_s <= NEW_GRAMS_S
    # A small bolus just before it must not turn a corrected slip into a second course.
    if not (account.plan or account.has_its_need) and (apart_s <= NEW_GRAMS_S or just_announced):
        meal = _with_grams(replace(meal, ids={**meal.ids, new.id: meal.id}), new.carbs_g)
        return Change.NEW_GRAMS, _no_later_than(meal, new.time_s)
    if apart_s <= FURTHER_PART_S and (account.dosed_s is not None or account.is_short(now_s)):
        meal = replace(meal, parts=meal.parts | new.parts, ids=meal.ids | new.ids, is_not_eaten=False)
        return Change.FURTHER_PART, _no_later_than(meal, new.time_s)
    return None


def _same_food(accounts: Iterable[Account], food: Meal, now_s: float) -> tuple[Account, str] | None:
    for account in accounts:
        is_recent = _is_near(account.meal.time_s, food, now_s) or _is_still_in_hand(account, food, now_s)
        if account.is_fully_dosed or account.is_repeat or not is_recent:
            continue
        if part := _like_part(account.meal, food.carbs_g):
            return account, part
    return None


def _is_still_in_hand(account: Account, food: Meal, now_s: float) -> bool:
    """Each request or dose begins the 2 h again, but only for grams like the whole: a snack is no dinner."""
    meal, touched_s = account.meal, max(account.asked_s, account.dosed_s or -math.inf)
    is_like_the_whole = meal.carbs_g is None if food.carbs_g is None else is_like(food.carbs_g, meal.carbs_g)
    return is_like_the_whole and now_s - touched_s <= LIKE_MEAL_S and now_s - meal.time_s <= OLDEST_MEAL_S


def _like_part(meal: MealRecord, carbs_g: float | None) -> str | None:
    """The part that these grams are like, or the first if they are like the whole."""
    if meal.is_not_eaten:
        return None
    grams_by_part = (*meal.parts.items(), (meal.id, meal.carbs_g))
    return next((part for part, grams in grams_by_part if is_like(carbs_g, grams)), None)


def _is_near(time_s: float, food: Meal, now_s: float) -> bool:
    return min(abs(food.time_s - time_s), now_s - time_s) <= LIKE_MEAL_S


def _with_grams(meal: MealRecord, carbs_g: float | None) -> MealRecord:
    return replace(meal, parts={meal.id: carbs_g}, ids=dict.fromkeys(meal.ids, meal.id), is_not_eaten=False)


def _no_later_than(meal: MealRecord, time_s: float) -> MealRecord:
    return _dated(meal, time_s) if time_s < meal.time_s - SAME_START_S else meal


def _dated(meal: MealRecord, time_s: float) -> MealRecord:
    others_s = {*meal.other_times_s, meal.time_s} - {time_s}
    return replace(meal, time_s=time_s, other_times_s=tuple(sorted(others_s)))


# Its insulin.


def with_insulin(
    accounts: Sequence[Account], given: Sequence[Given], logged: Iterable[LoggedEntry]
) -> Iterator[Account]:
    """Each account with what it has had. `accounts` are oldest first, and so is `given`."""
    food_ids = {item.id for item in logged if not item.is_retracted}
    claimed = {entry_id for account in accounts for entry_id in account.meal.logged_ids}
    real = [account.meal for account in accounts if not account.is_repeat]
    for account in accounts:
        meal = account.meal
        began_s = min((meal.time_s, *meal.other_times_s))
        others = [other for other in _around(real, meal.time_s, _start_s) if other is not meal]
        others_s = [other.time_s for other in others]
        next_s = next(
            (o.time_s for o in others if (o.time_s, o.announced_s) > (meal.time_s, meal.announced_s)),
            math.inf,
        )
        # Once its own doses are done, a bolus after the next meal's start is that meal's.
        until_s = next_s - WITH_A_MEAL_S if account.plan and not account.was_kept else math.inf
        had = [
            item
            for item in _around(given, meal.time_s, _dose_s)
            if (
                item.meal_key == meal.key or item.food_id in meal.logged_ids
                if item.meal_key or (item.food_id and not _may_be_its_food(item, meal, claimed))
                else item.dose.time_s < until_s and is_for_meal(item.dose, began_s, others_s)
            )
        ]
        # A meal that was refused, cancelled or left to expire is not food just because some bolus followed.
        dosed_by_s = math.inf if account.was_kept else min(meal.time_s + MEAL_BOLUS_S, next_s)
        is_food = not food_ids.isdisjoint(meal.logged_ids) or any(
            item.meal_key or (not item.is_follow_up and item.dose.time_s <= dosed_by_s) for item in had
        )
        is_food = is_food and bool(meal.carbs_g != 0 and not account.is_repeat)
        own_s = [item.dose.time_s for item in had if item.meal_key]
        dosed_s = max(own_s, default=next((item.dose.time_s for item in had if not item.is_follow_up), None))
        yield replace(account, had=tuple(item.dose for item in had), dosed_s=dosed_s, is_food=is_food)


def _may_be_its_food(item: Given, meal: MealRecord, claimed: set[str]) -> bool:
    """A pen dose logged just after a meal may be for it, even if the grams logged with it are unlike."""
    return item.food_id not in claimed and 0 <= item.dose.time_s - meal.time_s <= FURTHER_PART_S


def _around(items: Sequence[T], time_s: float, key: Callable[[T], float]) -> Sequence[T]:
    """Only to keep an export of months quick."""
    return items[
        bisect_left(items, time_s - AROUND_S, key=key) : bisect_left(items, time_s + AROUND_S, key=key)
    ]


# What each step does to it.


def after_change(account: Account, change: Change, meal: MealRecord, now_s: float) -> Account:
    old = account.meal
    account = replace(account, meal=meal)
    if change is Change.REST:  # only a person's own asking undoes a lowered dose
        return replace(account, declined_u=0.0)
    if change in (Change.SAME_FOOD, Change.FURTHER_PART, Change.NEW_GRAMS):
        account = replace(account, joined_s=now_s, earlier_g=(*account.earlier_g, old.carbs_g))
    if change not in (Change.REVISED, Change.NEW_GRAMS, Change.RETRY):
        return account
    is_smaller = meal.carbs_g != old.carbs_g and (meal.carbs_g or 0) < (old.carbs_g or UNCOUNTED_MEAL_G)
    if is_smaller or meal.time_s < old.time_s:
        need_u = account.need_u if account.need_u < math.inf else 0.0
        before = account.plan or account.shrunk_from or Plan(need_u, old.food)
        return replace(account, shrunk_from=before, revised_s=now_s, had_when_shrunk_u=None)
    return account


def after_decision(account: Account, case: Case) -> Account:
    decided, had_u = case.decided, case.had_u
    cap_u = decided.request.meal.cap_u if decided.request.meal else None
    account = replace(account, decision_id=decided.id, cap_u=cap_u)
    if decided.source is not Source.SECOND_OFFER:
        account = replace(account, asked_s=case.time_s)
    if account.had_when_shrunk_u is None:
        account = replace(account, had_when_shrunk_u=had_u)
    most_u = (decided.request.habitual_u or math.inf) if cap_u is None else cap_u
    if case.status is not Status.REFUSED:
        share = ADVICE_TAKEN_SHARE if case.status is Status.ADVISED else 1
        return replace(account, need_u=had_u + share * case.dose_mu / MU_PER_U, was_offered=True)
    return after_refusal(
        replace(account, need_u=most_u), case, is_offer=decided.source is Source.SECOND_OFFER
    )


def after_refusal(account: Account, case: Case, is_offer: bool = False) -> Account:
    """At the decision or on confirming it. An offer that is refused outright is not made for ever."""
    codes = {reason.code for reason in case.reasons}
    is_at_a_limit = codes & {Rule.MAX_IOB.code, Rule.MAX_HOURLY.code}
    # Without a forecast, the insulin of an earlier meal can leave nothing for this one. Someone must be told.
    is_crowded_out = (
        Rule.IOB_SUBTRACTED.code in codes
        and not case.had_u
        and case.decided.verdict.iob_u >= case.decided.request.habitual_u / 2
    )
    is_held_back = account.was_kept and (is_at_a_limit or is_crowded_out)
    if Rule.ZERO_DOSE.code in codes and not is_held_back:
        return replace(account, need_u=min(account.need_u, case.had_u), was_kept=False)
    is_unsaid = case.decided.source is Source.SCHEDULED and case.confirmed_by is None
    if is_unsaid or codes & {Rule.PROPOSAL_EXPIRED.code, Rule.PROPOSAL_VOIDED.code, Rule.MEAL_TOO_OLD.code}:
        return account
    return replace(account, was_kept=True, was_offered=is_offer, is_acknowledged=False)


def after_lowering(account: Account, case: Case) -> Account:
    account = replace(
        account,
        declined_u=account.declined_u + (case.decided.verdict.dose_mu - case.asked_mu) / MU_PER_U,
        need_u=case.had_u + case.asked_mu / MU_PER_U,
    )
    return replace(account, plan=_plan(account, case))


def after_attempt(account: Account, case: Case) -> Account:
    delivery = case.delivery
    assert delivery
    if delivery.stage is Stage.INTENT:
        need_u = case.had_u + delivery.programmed_mu / MU_PER_U
        return replace(
            account, command_id=delivery.command_id, need_u=need_u, is_unsettled=True, was_kept=False
        )
    if delivery.command_id != account.command_id or not account.is_unsettled:
        return account  # a late record only adds to what it has had
    if delivery.was_commanded:
        account = replace(account, plan=_plan(account, case))
    if delivery.stage is not Stage.SETTLED:
        return account
    if delivery.counted_mu < delivery.programmed_mu:
        account = replace(account, was_kept=True, was_offered=False, is_acknowledged=False)
    return replace(account, is_unsettled=False)


def _plan(account: Account, case: Case) -> Plan:
    return Plan(case.had_u + case.asked_mu / MU_PER_U + account.declined_u, case.meal)
