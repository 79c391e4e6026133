"""The judge's own account of meals. The person tells it which announcements were really one meal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from bolusd.hil.faults.truth import Span

OLDEST_S = 4 * 3600
SLACK_S = 600.0


@dataclass(eq=False, slots=True)
class Meal:
    """One real meal, under however many IDs."""

    name: str
    grams: float = 0.0  # the most that the daemon may now take it for
    claims_g: set[float] = field(default_factory=set)
    ids: set[str] = field(default_factory=set)
    # Every time by which the daemon may date it. There are several if an announcement may not have counted.
    times_s: list[float] = field(default_factory=list)
    is_dated: bool = False
    mentioned_s: float = -math.inf
    is_only_logged: bool = False
    unanswered_since_s: float = math.inf  # since it was logged, while no announcement of it has had an answer
    is_in_parts: bool = False  # and then a proposal may have been for one part alone
    pen_doses: list[Span] = field(default_factory=list)
    keypad_boluses: list[int] = field(default_factory=list)  # by their numbers in the pump's record
    habitual_u_per_g: float = 0.0  # as a model's decisions showed it
    # Once a dose is commanded, all commands from that one on must stay within its proposal.
    proposed_mu: float = math.inf
    proposed_s: float = math.inf
    declined_mu: float = 0.0  # by which a person lowered that proposal

    def claim(self, grams: float) -> None:
        """The daemon may have been told of so many grams."""
        self.claims_g.add(grams)
        if grams > self.grams:
            self.grams = grams
            self.lift_proposal()

    def lift_proposal(self) -> None:
        self.proposed_mu = self.proposed_s = math.inf

    def may_be_taken_for(self, other: "Meal") -> bool:
        """Whether the rules on the same food and on a further part could join the two."""
        apart_s = max(min(self.times_s) - other.mentioned_s, min(other.times_s) - self.mentioned_s)
        are_like = any(abs(a - b) <= max(a, b) / 4 for a in self.claims_g for b in other.claims_g)
        can_be_parts = not (self.is_only_logged or other.is_only_logged)
        return apart_s < SLACK_S + (2 * 3600 if are_like else 1800 if can_be_parts else -math.inf)


class Meals:
    def __init__(self) -> None:
        self.by_id: dict[str, Meal] = {}
        self.spent_ids: set[str] = set()
        self._all: list[Meal] = []

    def announced(self, meal_id: str, same_as: str | None, began_s: float, now_s: float) -> Meal:
        """Call it before the daemon hears of it. `same_as` is an earlier ID of the same real meal."""
        meal = self.by_id.get(meal_id) or self.by_id.get(same_as or "")
        if meal is None or (now_s - max(meal.times_s) > OLDEST_S + SLACK_S and meal_id not in self.spent_ids):
            self._all.append(meal := Meal(meal_id))
        # An old meal's ID starts a new meal, and so does a meal whose proposal another has replaced.
        may_be_too_old = now_s - min(meal.times_s, default=now_s) > OLDEST_S - SLACK_S
        if may_be_too_old or not meal.is_dated:
            meal.times_s.append(began_s)
        # Logged food is the same food for 2 h, and an announcement that was lost in a crash cannot prolong that.
        may_be_unknown = now_s - meal.unanswered_since_s > 2 * 3600
        if (may_be_too_old or may_be_unknown) and meal_id not in self.spent_ids:
            meal.pen_doses, meal.keypad_boluses = [], []
        for other in self._all[-10:]:
            if other is not meal and now_s - other.mentioned_s < SLACK_S:
                other.is_dated = False
        meal.ids.add(meal_id)
        meal.mentioned_s, meal.is_only_logged = now_s, False
        self.by_id[meal_id] = meal
        return meal

    def logged(self, name: str, grams: float, began_s: float, now_s: float) -> Meal:
        """Food that was logged, which is part of the meal `name` if there is one."""
        if (meal := self.by_id.get(name)) is None:
            self._all.append(meal := Meal(name, is_only_logged=True, unanswered_since_s=now_s))
            self.by_id[name] = meal
        if not meal.is_dated:
            meal.times_s.append(began_s)
        meal.mentioned_s = now_s
        meal.claim(grams)
        return meal

    def sitting(self, meal: Meal) -> list[Meal]:
        """The meal, and all that the daemon may rightly have joined to it. They share one allowance."""
        sitting = [meal]
        for member in sitting:
            sitting += list(self._neighbours(member, sitting))
        return sitting

    def _neighbours(self, meal: Meal, known: list[Meal]) -> Iterator[Meal]:
        return (other for other in self._all if other not in known and meal.may_be_taken_for(other))
