"""The ways in which a meal goes, as announced or not. The person knows which announcements are one meal."""

import random
from collections.abc import Callable
from typing import Protocol

from bolusd.hil.faults.bench import Bench
from bolusd.hil.faults.judge import Json
from bolusd.hil.faults.world import codes


class Confirm(Protocol):
    def __call__(self, decision_id: str, less_u: float | None = None) -> Json: ...


class Mealtime:
    """One meal. `announce` and `confirm` are the bench's own, or the random mode's with a fault in them."""

    def __init__(
        self,
        bench: Bench,
        dice: random.Random,
        grams: float,
        announce: Callable[[float, str], Json] | None = None,
        confirm: Confirm | None = None,
    ) -> None:
        self._bench, self._dice, self._grams = bench, dice, grams
        self._announce, self._confirm = announce or bench.meal, confirm or bench.confirm
        self._id = bench.new_meal_id()

    def as_announced(self) -> None:
        self._bench.eat(self._grams)
        self._dose()

    def blocked_and_left_to_the_offer(self) -> None:
        self._bench.at_pump("occlude_after", round(self._grams * self._dice.choice((0.2, 0.33, 0.5))) * 100)
        self.as_announced()
        self._wait(6, 12)
        self._bench.at_pump("clear_alarm")

    def blocked_and_announced_under_a_new_id(self) -> None:
        self.blocked_and_left_to_the_offer()
        self._wait(2, 12, 30, 70)
        self._again(self._grams)

    def blocked_and_finished_on_the_keypad(self) -> None:
        self.blocked_and_left_to_the_offer()
        self._bench.keypad(round(self._grams / 25), for_meal=self._id)
        self._wait(12, 30)
        self._accept(self._bench.revise(self._id))

    def retried_after_the_pump_was_out_of_range(self) -> None:
        self._bench.lose_pump()
        self.as_announced()
        self._wait(8, 30, 60, 110)
        self._bench.calm()
        self._dose()

    def retried_with_other_grams_after_a_gap(self) -> None:
        self._refused_for_a_gap()
        self._wait(10, 25, 55)
        self._accept(self._announce(round(self._grams * self._dice.choice((0.9, 1.1))), self._id))

    def logged_after_a_gap(self) -> None:
        self._refused_for_a_gap()
        self._bench.log(carbs_g=self._grams, for_meal=self._id)

    def announced_late(self) -> None:
        self._bench.eat(self._grams)
        ago_min = self._wait(15, 35, 75, 150)
        self._accept(self._bench.meal(self._grams, self._id, ago_min=ago_min))

    def announced_late_and_then_dated(self) -> None:
        self._bench.eat(self._grams)
        ago_min = self._wait(35, 75)
        if self._bench.meal(self._grams, self._id, ago_min=ago_min - 20)["status"] == "proposed":
            self._accept(self._bench.revise(self._id, ago_min=self._dice.choice((0, ago_min))))

    def asked_for_again_long_after(self) -> None:
        self._bench.eat(self._grams)
        self._bench.meal(self._grams, self._id, ago_min=12)
        self._wait(7, 50, 130, 260)
        self._accept(self._bench.revise(self._id))

    def not_eaten(self) -> None:
        self._dose()
        self._wait(8, 25)
        self._accept(self._bench.revise(self._id, carbs_g=0))

    def not_eaten_and_announced_anew(self) -> None:
        self._dose()
        self._wait(20, 65, 100)
        self._bench.eat(self._grams)
        self._again(self._grams)

    def typed_too_large(self) -> None:
        self._bench.eat(self._grams)
        self._announce(self._dice.choice((150, 240)), self._id)
        self._accept(self._bench.revise(self._id, carbs_g=self._grams))

    def typed_too_small(self) -> None:
        self._bench.eat(self._grams)
        slip = self._announce(self._grams / 10, self._id)
        meal = self._bench.meal(self._grams, self._bench.new_meal_id(), same_as=self._id, is_a_part=True)
        self._accept(slip)
        self._accept(meal)

    def after_a_mistyped_pen_dose(self) -> None:
        entry = self._bench.log(insulin_u=20, truly_u=2)
        self._wait(0.5, 10, 40)
        if "id" in entry:
            self._bench.retract(entry["id"])
            self._bench.log(insulin_u=2, truly_u=0)
        self._wait(0.5, 20, 130)
        self.as_announced()

    def after_food_logged_by_a_slip(self) -> None:
        entry = self._bench.log(carbs_g=150)
        self._wait(1, 20)
        if "id" in entry and self._dice.random() < 0.5:
            self._bench.retract(entry["id"])
        self.as_announced()

    def half_dosed_by_pen(self) -> None:
        self._bench.eat(self._grams)
        self._bench.log(insulin_u=self._grams / 20, carbs_g=self._grams, for_meal=self._id)
        self._wait(2, 20, 50)
        self._dose()

    def eaten_in_two_parts(self) -> None:
        self.as_announced()
        self._wait(7, 10, 22)
        self._bench.eat(more_g := self._grams / 2)
        self._accept(self._bench.meal(more_g, self._bench.new_meal_id(), same_as=self._id, is_a_part=True))

    def revised_upwards(self) -> None:
        self.as_announced()
        self._wait(10, 20, 60)
        self._bench.eat(20)
        self._accept(self._bench.revise(self._id, carbs_g=self._grams + 20))

    def followed_by_another(self) -> None:
        self.as_announced()
        self._wait(18, 40, 100)
        self._bench.eat(self._grams)
        self._accept(self._bench.meal(self._grams, self._bench.new_meal_id(), another=True))

    def lowered_before_exercise(self) -> None:
        self._bench.eat(self._grams)
        if (decision := self._announce(self._grams, self._id))["status"] == "proposed":
            self._confirm(decision["id"], less_u=round(decision["dose_u"] / 2, 1) or None)

    def cancelled(self) -> None:
        self._bench.eat(self._grams)
        if (decision := self._announce(self._grams, self._id))["status"] == "proposed":
            self._bench.cancel(decision["id"])

    def on_a_sensor_that_jumps(self) -> None:
        self._bench.misread(110)
        self._wait(5, 12)
        self.as_announced()

    def on_a_high_sensor_after_a_silence(self) -> None:
        self._bench.glucose(None)
        self._wait(45, 120)
        self._bench.misread(130)
        self._wait(6, 20)
        self.as_announced()

    def after_a_meter_value(self) -> None:
        self._bench.meter(self._dice.choice((55, 80, 80)))
        self._wait(1, 10, 40)
        self.as_announced()

    def after_a_tiny_dose_that_history_hides(self) -> None:
        """It is too small for the reservoir to show, so only its being unsettled stands in the way."""
        self._bench.arm("frozen-history")
        if (snack := self._bench.meal(self._grams, self._id, ago_min=12))["status"] == "proposed":
            self._bench.confirm(snack["id"], less_u=0.1)
        self._wait(17, 25)
        self._bench.eat(self._grams)
        self._accept(self._bench.revise(self._id))

    def _refused_for_a_gap(self) -> None:
        self._bench.glucose(None)
        self._wait(20, 40)
        self.as_announced()
        self._bench.misread(0)

    def _dose(self) -> None:
        self._accept(self._announce(self._grams, self._id))

    def _again(self, grams: float) -> None:
        decision = self._bench.meal(grams, self._bench.new_meal_id(), same_as=self._id)
        asked = (reason["message"] for reason in decision["reasons"] if reason["code"] == "earlier_uncovered")
        # The person does as the warning says, but only if it names this very meal.
        if decision["status"] == "proposed" and any(f" {self._id}," in message for message in asked):
            self._bench.cancel(decision["id"])
            decision = self._bench.revise(self._id)
        self._accept(decision)

    def _accept(self, decision: Json) -> None:
        accept(self._bench, decision, self._confirm)

    def _wait(self, *choices_min: float) -> float:
        self._bench.wait(minutes := self._dice.choice(choices_min), turns=1)
        return minutes


MISHAPS: tuple[Callable[[Mealtime], None], ...] = tuple(
    way for name, way in vars(Mealtime).items() if not name.startswith(("_", "as_announced"))
)


def accept(bench: Bench, decision: Json, confirm: Confirm | None = None) -> None:
    """The person confirms anything, unless the daemon asks whether it is another meal and it is not."""
    if decision["status"] != "proposed":
        return
    if "like_meal" in codes(decision) and bench.is_a_repeat(decision["id"]):
        bench.cancel(decision["id"])
    else:
        (confirm or bench.confirm)(decision["id"])
