"""Meals that press against a limit of the gate, or do not go as announced."""

import random

from bolusd.hil.faults.bench import expect
from bolusd.hil.faults.mishaps import MISHAPS, Mealtime, accept
from bolusd.hil.faults.scenarios.kit import ends, expect_refusal, scenario
from bolusd.hil.faults.supervisor import attend
from bolusd.hil.faults.virtual import VirtualBench
from bolusd.hil.faults.world import codes

# The meal's account


@scenario("serial", mode="auto", patient_seed=1)
def every_mishap(bench: VirtualBench) -> None:
    """A virtual patient eats 60 g every 7 h, and each meal goes wrong in another way."""
    for mishap in MISHAPS:
        mishap(Mealtime(bench, random.Random(1), 60))
        bench.calm()
        for minutes in (9, 16, 20):
            bench.wait(minutes, turns=1)
            for decision in attend(bench)["proposals"]:
                accept(bench, decision)
        bench.wait(6 * 60, turns=1)


@scenario()
def blocked_and_finished(bench: VirtualBench) -> None:
    """At glucose 90, 2 of 5 U get through. The rest is offered at 200, and the meal gets the 5 U in all."""
    bench.read(125, 110, 100, 90, 90, 90, 90)
    bench.at_pump("occlude_after", 2000)
    ends(bench.dose(60, "lunch"), "sent", dose_u=5)
    bench.read(105, 120, 140, 160, 180, 200)
    attend(bench)
    bench.wait(4, turns=1)
    (offer,) = bench.status()["proposals"]
    ends(bench.confirm(offer["id"]), "sent", "meal_cap", "meal_had_insulin", dose_u=3)


@scenario("serial", mode="auto")
def meals_that_need_a_person(bench: VirtualBench) -> None:
    """A late meal, a very large one, one after a retracted dose, and one that has had a pen dose."""
    ends(bench.meal(30, "late", ago_min=20), "proposed", "late_meal")
    bench.wait(5 * 60, turns=1)
    accept(bench, decision := bench.revise("late"))
    ends(decision, "refused", "meal_too_old")
    ends(bench.meal(110, "large"), "proposed", "large_meal")
    bench.wait(3 * 60, turns=1)
    bench.retract(bench.log(insulin_u=20)["id"])
    ends(bench.meal(30, "after-a-slip"), "proposed", "retracted_insulin")
    bench.wait(7 * 60, turns=1)
    bench.log(insulin_u=2, carbs_g=60, for_meal="by-pen")
    ends(bench.meal(60, "by-pen"), "proposed", "further_dose", dose_u=4)


@scenario("serial", has_model=True)
def food_logged_by_a_slip(bench: VirtualBench) -> None:
    """A model's dose for 60 g is no larger after 150 g was logged."""
    plan = bench.meal(60, "before")
    bench.cancel(plan["id"])
    bench.log(carbs_g=150)
    decision = bench.dose(60, "after", another=True)
    expect(0 < decision["dose_u"] <= plan["dose_u"], True, "the dose is within the plan")
    expect(codes(decision), {"logged_food"}, "the reasons")


@scenario("serial", has_model=True, greedy_for="meals", patient_seed=1)
def model_asks_for_too_much(bench: VirtualBench) -> None:
    """It asks 25 U for 40 g, first at rest and later at 80 mg/dL."""
    ends(bench.dose(40, "lunch"), "sent", "method_ceiling")
    bench.wait(2 * 60, turns=1)
    bench.read(125, 115, 105, 100, 95, 90, 85, 80)
    expect(codes(bench.dose(80, "more")), {"forecast_low"}, "the reasons")


# Limits


@scenario("serial", max_iob_u=14, max_hourly_u=30)
def largest_doses(bench: VirtualBench) -> None:
    """200 g meets the maximum bolus, and a second such meal the maximum insulin on board."""
    ends(bench.dose(200, "feast"), "sent", "max_bolus", dose_u=12)
    bench.wait(20, turns=2)
    ends(bench.dose(200, "more", another=True), "sent", "max_iob")
    bench.wait(2 * 60, turns=1)
    ends(bench.dose(90, "still-more"), "sent", "iob_subtracted")


@scenario("serial", pump_max_u=4)
def more_than_the_pump_can_give(bench: VirtualBench) -> None:
    """The pump's own maximum is 4 U. Later it is suspended, then busy, and then nearly empty."""
    ends(bench.dose(60, "lunch"), "sent", "pump_max_bolus", dose_u=4)
    bench.wait(7 * 60, turns=2)
    bench.at_pump("suspend")
    expect_refusal(bench, "pump_suspended")
    bench.at_pump("resume")
    bench.keypad(2)
    expect_refusal(bench, "pump_bolusing")
    bench.wait(7 * 60, turns=2)
    bench.refill(5000)
    expect_refusal(bench, "reservoir_short")


@scenario("serial")
def proposal_left_waiting(bench: VirtualBench) -> None:
    """One is confirmed after 8 min, and one after glucose has risen, when its dose never rises."""
    proposal = bench.meal(50, "lunch")
    # dose_never_rises
    bench.wait(8, turns=1)
    ends(bench.confirm(proposal["id"]), "expired", "proposal_expired")
    bench.read(125, 115)
    bench.wait(3)
    proposal = bench.meal(90, "dinner", another=True)
    bench.read(135)
    ends(bench.confirm(proposal["id"]), "sent", dose_u=proposal["dose_u"])


@scenario("serial")
def paused_and_out_of_range(bench: VirtualBench) -> None:
    """A meal while dosing is paused, and one when the pump has been out of range for an hour."""
    # holds_on_a_bolus
    bench.pause()
    expect_refusal(bench, "paused")
    bench.resume()
    bench.lose_pump()
    bench.wait(60, turns=2)
    expect_refusal(bench, "pump_history_stale")


@scenario("serial")
def insulin_hidden_by_history(bench: VirtualBench) -> None:
    """History stands still, and only the reservoir shows a keypad bolus, and later a refill."""
    bench.arm("frozen-history")
    bench.keypad(5)
    bench.wait(10, turns=1)
    expect_refusal(bench, "reservoir_drop")
    attend(bench)
    bench.refill()
    bench.keypad(2)
    bench.wait(10, turns=1)
    expect_refusal(bench, "reservoir_rise")


# Doubts about the sensor


@scenario("serial")
def high_after_a_silence(bench: VirtualBench) -> None:
    """An hour with no reading, and then 270."""
    bench.glucose(None)
    bench.wait(20, turns=1)
    expect_refusal(bench, "stale_glucose")
    bench.wait(3 * 60, turns=1)
    bench.read(270, 270)
    ends(bench.dose(50, "lunch"), "sent", "sensor_gap", dose_u=5)


@scenario("mqtt")
def one_minute_sensor_jumps(bench: VirtualBench) -> None:
    """Readings a minute apart rise by 22 mg/dL each."""
    bench.read(140)
    bench.glucose(None)
    for minute in range(1, 6):
        bench.wait(1)
        bench.show(140 + 22 * minute)
    ends(bench.dose(50, "lunch"), "sent", "jumping_trace", dose_u=5)


@scenario("serial")
def noisy_sensor(bench: VirtualBench) -> None:
    """The receiver shows 240, and calls its own signal noisy."""
    bench.read(165, 190, 215)
    bench.glucose(None)
    bench.wait(5, turns=1)
    bench.show(240, noisy=True)
    ends(bench.dose(50, "lunch"), "sent", "noisy_sensor", dose_u=5)


@scenario("serial")
def meter_against_the_sensor(bench: VirtualBench) -> None:
    """The sensor shows 240, and a meter first 60 and then 150."""
    bench.read(165, 190, 215, 240)
    bench.meter(60)
    expect_refusal(bench, "low_glucose")
    bench.read(*[240, 245] * 16)
    bench.meter(150)
    ends(bench.dose(30, "lunch"), "sent", "meter_disagrees", dose_u=3)


@scenario("serial", mode="auto")
def near_a_low(bench: VirtualBench) -> None:
    """A meal as glucose falls fast, and one soon after a low. Both wait for a person."""
    bench.read(125, 110, 95)
    ends(bench.meal(50, "lunch"), "proposed", "falling_fast", "below_target")
    bench.confirm(bench.status()["proposals"][0]["id"])
    bench.wait(7 * 60, turns=1)
    bench.read(80, 65, 75, 85)
    ends(bench.meal(50, "dinner"), "proposed", "recent_low")
