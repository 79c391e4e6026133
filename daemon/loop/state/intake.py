"""What the person has taken in: every bolus once, and every food once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bolusd.daemon.dosing.method import UnsureFood
from bolusd.daemon.loop.state.account import Account, Given, LoggedEntry, unclaimed_food, with_insulin
from bolusd.daemon.loop.state.state import State
from bolusd.safety.limits import LIKE_MEAL_S, OLDEST_MEAL_S
from bolusd.safety.records import HOUR_S, Dose, Meal, Reading

# A bolus of unknown purpose may have been for a meal of any size.
UNKNOWN_MEAL_S = HOUR_S


@dataclass(frozen=True, slots=True)
class Intake:
    given: tuple[Given, ...]  # oldest first
    accounts: tuple[Account, ...]  # with their insulin, newest first
    logged: tuple[LoggedEntry, ...]

    @classmethod
    def of(cls, state: State, given: Sequence[Given]) -> "Intake":
        logged = tuple(state.logged.values())
        accounts = sorted(state.meals.accounts.values(), key=lambda account: account.meal.time_s)
        return cls(tuple(given), tuple(with_insulin(accounts, given, logged))[::-1], logged)

    @property
    def boluses(self) -> tuple[Dose, ...]:
        return tuple(item.dose for item in self.given)

    @property
    def retracted(self) -> tuple[Dose, ...]:
        return tuple(
            Dose(i.time_s, i.entry.insulin_u) for i in self.logged if i.is_retracted and i.entry.insulin_u
        )

    @property
    def meters(self) -> tuple[Reading, ...]:
        kept = (item for item in self.logged if not item.is_retracted)
        return tuple(Reading(item.time_s, item.entry.meter_mg_dl) for item in kept if item.entry.meter_mg_dl)

    def account(self, key: str | None) -> Account | None:
        return next((account for account in self.accounts if account.meal.key == key), None)

    def short(self, now_s: float) -> list[Account]:
        return [account for account in self.accounts if account.is_short(now_s)]

    def food(self, but_key: str | None = None) -> tuple[tuple[Meal, ...], tuple[UnsureFood, ...]]:
        """All that was eaten, and the part of it that must never enlarge a dose. Both are oldest first."""
        meals = [a for a in self.accounts if a.is_food and not a.is_misdated and a.meal.key != but_key]
        sure = [a.meal.food for a in meals if a.has_its_need and not a.declined_u]
        unsure = [UnsureFood(a.meal.food, a.had) for a in meals if not a.has_its_need or a.declined_u]
        for item in unclaimed_food(self.accounts, self.logged):
            if not item.is_misdated:
                with_it = tuple(given.dose for given in self.given if given.food_id == item.id)
                unsure.append(UnsureFood(Meal(item.time_s, item.entry.carbs_g), with_it))
        eaten = sorted([*sure, *(food.meal for food in unsure)], key=lambda meal: meal.time_s)
        return tuple(eaten), tuple(sorted(unsure, key=lambda food: food.meal.time_s))

    def dosed_meals(self, now_s: float, but_key: str | None) -> Iterator[Meal]:
        """What the gate holds a meal against, to see whether it is like one that has had insulin."""
        own = self.account(but_key)
        for account in self.accounts:
            meal = account.meal
            if now_s - meal.time_s > OLDEST_MEAL_S + 2 * LIKE_MEAL_S:
                break
            was_dosed = account.is_food or account.plan or account.is_fully_dosed or meal.is_not_eaten
            if account is not own and account.dosed_s is not None and was_dosed:
                sizes = (plan.meal.carbs_g for plan in (account.plan, account.shrunk_from) if plan)
                for carbs_g in dict.fromkeys(
                    (meal.carbs_g, *meal.parts.values(), *account.earlier_g, *sizes)
                ):
                    yield Meal(max(meal.time_s, account.dosed_s, account.joined_s), carbs_g)
        for item in self.given:
            is_unknown = not (item.meal_key or item.is_follow_up or (own and item.dose in own.had))
            if is_unknown and now_s - item.dose.time_s < UNKNOWN_MEAL_S:
                yield Meal(item.dose.time_s, None)
