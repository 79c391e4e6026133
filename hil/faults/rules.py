"""The judge's own statement of the rules for a bolus. Each finding is whether a rule is broken, and how."""

import math
from collections.abc import Iterator

from bolusd.hil.devices.pump import Source
from bolusd.hil.faults.facts import JITTER_S, Command, Facts
from bolusd.hil.faults.meals import OLDEST_S, SLACK_S, Meal

Findings = Iterator[tuple[bool, str]]

ROUNDING_U = 0.02
RESERVOIR_DISPLAY_MU = 100  # a pump rounds the level that it reports, and basal runs on after the report
AGE_SLACK_S = 4 * JITTER_S
# The judge cannot work out a model's dose, and allows the ceiling that the method's page states.
MODEL_TIMES_HABIT = 2.0
MODEL_LEAST_MG_DL_PER_G = 3.0


def once_rules(command: Command, facts: Facts) -> Findings:
    ask = command.ask
    is_repeated = any(
        earlier.ask is ask or (command.decision_id and earlier.decision_id == command.decision_id)
        for earlier in facts.commands
    )
    yield is_repeated, "a second time for one decision"
    yield ask.id_was_spent, f"a second time for the ID {ask.meal_id}"
    yield command.dose_mu > ask.seen_mu, f"where a person confirmed {ask.seen_mu} mU"


def account_rules(command: Command, meal: Meal, facts: Facts) -> Findings:
    sitting, dose_u = facts.meals.sitting(meal), command.dose_mu / 1000
    total_u = _had_u(sitting, facts, command.time_s) + dose_u
    most_u = sum(_cap_u(member, sitting, facts) for member in sitting)
    # What another meal had before it was revised down cannot be taken back, and is no fault of this one.
    for other in (m for m in sitting if m is not meal and m.grams < max(m.claims_g)):
        most_u += max(_had_u([other], facts, command.time_s) - _cap_u(other, sitting, facts), 0)
    yield total_u > most_u + ROUNDING_U, f"so that {meal.name} has {total_u:.2f} U of {most_u:.2f} U allowed"
    if sitting == [meal] and not meal.is_in_parts:
        since = [c for c in facts.commands if c.ask.meal is meal and c.time_s >= meal.proposed_s]
        total_u, most_u = facts.given_u(since, command.time_s) + dose_u, meal.proposed_mu / 1000
        most_u += _cut_short_u(meal.proposed_s, facts)
        yield (
            total_u > most_u + ROUNDING_U,
            f"so that {meal.name} has {total_u:.2f} U of {most_u:g} U proposed",
        )


def safety_rules(command: Command, facts: Facts, iob_u: float) -> Findings:
    """Those that hold for every bolus."""
    settings, ask, now_s, dose_u = facts.settings, command.ask, command.time_s, command.dose_mu / 1000
    limits, trace = settings.limits, facts.trace(now_s)
    ages_s = [(now_s - earlier.time_s + AGE_SLACK_S, earlier.dose_mu) for earlier in facts.commands]
    hour_u = sum(dose_mu for age_s, dose_mu in ages_s if age_s < 3600) / 1000
    yield settings.mode == "advise", "in the mode advise"
    yield facts.paused, "while dosing was paused"
    yield dose_u > limits.max_bolus_u, "above the maximum bolus"
    yield iob_u + dose_u > limits.max_iob_u + ROUNDING_U, "above the maximum insulin on board"
    yield hour_u + dose_u > (limits.max_hourly_u or limits.max_iob_u) + ROUNDING_U, "above the hourly cap"
    yield any(age_s < limits.min_interval_min * 60 for age_s, _ in ages_s), "too soon after the last"
    yield now_s - ask.seen_s > limits.proposal_min * 60 + JITTER_S * 3, "on an expired proposal"
    yield facts.insulin_since(ask.seen_s, now_s), "on a proposal that a later dose had voided"
    yield from _pump_rules(command, facts)
    if not ask.is_confirmed:
        yield settings.mode != "auto", "with no confirmation"
        yield facts.retracted_insulin_acts(now_s), "unconfirmed, while retracted insulin would act"
    if trace.is_older_than(limits.max_reading_age_min):
        yield True, "with no fresh reading"
        return
    yield trace.mg_dl < limits.low_mg_dl, f"with the newest reading at {trace.mg_dl:g} mg/dL"
    yield trace.meter_was_low_within(15), "just after a low meter value"
    yield trace.is_near_a_low() and not ask.is_confirmed, "unconfirmed, near or after a low"


def meal_rules(command: Command, meal: Meal, facts: Facts, iob_u: float) -> Findings:
    limits, now_s = facts.settings.limits, command.time_s
    sitting, age_s = facts.meals.sitting(meal), now_s - max(meal.times_s)
    yield min(meal.claims_g) > limits.max_carbs_g, "for too much carbohydrate"
    yield sitting == [meal] and age_s > OLDEST_S + SLACK_S, "for a meal over 4 h old"
    if not command.ask.is_confirmed:
        yield age_s > 600 + AGE_SLACK_S, "unconfirmed, for a meal that began over 10 min ago"
        yield _had_u([meal], facts, now_s) > 0, "unconfirmed, as a further dose for a meal"
        yield min(meal.claims_g) > limits.max_auto_carbs_g, "unconfirmed, for a very large meal"
        yield _like_meal_lately(meal, facts, now_s), "unconfirmed, within 2 h of a like meal"
    trace, ratios = facts.trace(now_s), facts.ratios()
    if not ratios or not trace.points:
        return
    grams = sum(member.grams for member in sitting)
    if not facts.settings.model.exists():
        # The correction is for glucose now, or at the meal's own time.
        by_now_u = grams / ratios[0] + max(trace.highest_lately() - 140, 0) / ratios[1]
        by_then_u = sum(_cap_u(member, sitting, facts) for member in sitting)
        total_u = grams / ratios[0] if trace.is_doubtful() else max(by_now_u, by_then_u)
        most_u = total_u - max(140 - trace.mg_dl, 0) / ratios[1] - iob_u
        yield command.dose_mu / 1000 > most_u + ROUNDING_U, f"where the rules leave {most_u:.2f} U"
    elif trace.is_doubtful():
        most_u = sum(_habitual_u(member, sitting) for member in sitting)
        yield (
            command.dose_mu / 1000 > most_u + ROUNDING_U,
            f"on a doubtful trace, for a habit of {most_u:.2f} U",
        )


def follow_up_rules(command: Command, facts: Facts, iob_u: float) -> Findings:
    limits, now_s, dose_u = facts.settings.limits, command.time_s, command.dose_mu / 1000
    most_u = limits.max_follow_up_u or limits.max_bolus_u / 5
    recent = [c for c in facts.commands if not c.ask.meal and now_s - c.time_s < 4 * 3600 - AGE_SLACK_S]
    pump, trace, ratios = facts.truth.pump.status(), facts.trace(now_s), facts.ratios()
    yield not facts.settings.follow_up, "as a follow-up, though they are off"
    yield dose_u > most_u + ROUNDING_U, "above the largest follow-up"
    yield (
        facts.given_u(recent, now_s) + dose_u > 2 * most_u + ROUNDING_U,
        "above the cap on follow-ups in 4 h",
    )
    yield facts.insulin_since(now_s - 1800 + AGE_SLACK_S, now_s), "as a follow-up within 30 min of a bolus"
    yield trace.was_low_within(60), "as a follow-up within 60 min of a low"
    yield now_s - facts.declined_s < 3 * 3600 - AGE_SLACK_S, "as a follow-up within 3 h of a declined dose"
    yield pump.temp_left_s > JITTER_S * 2 and not pump.temp_u_per_h, "as a follow-up with the basal stopped"
    yield facts.retracted_insulin_acts(now_s), "as a follow-up while retracted insulin would act"
    if trace.points and ratios:
        need_u = (trace.mg_dl + min(30 * max(trace.slopes(), default=0), 60) - 110) / ratios[1] - iob_u
        yield trace.mg_dl < 130, "as a follow-up under 130 mg/dL"
        yield trace.is_doubtful(), "as a follow-up on a doubtful trace"
        yield dose_u > need_u + ROUNDING_U, f"as a follow-up where {need_u:.2f} U was needed"


def _pump_rules(command: Command, facts: Facts) -> Findings:
    pump, dose_mu = facts.truth.pump, command.dose_mu
    refusal = pump.refusal(dose_mu)
    untold = refusal == "alarm" and facts.truth.hides_its_alarm()
    untold |= refusal == "reservoir_short" and dose_mu - pump.status().reservoir_mu < RESERVOIR_DISPLAY_MU
    yield refusal is not None and not untold, f"that the pump could not give ({refusal})"
    yield facts.clock_was_off and facts.clock_is_off(), "with the clocks apart"


def _had_u(meals: list[Meal], facts: Facts, now_s: float) -> float:
    """What was truly given for these meals, as far as the daemon could know of it."""
    numbers = {number for meal in meals for number in meal.keypad_boluses}
    keypad = [bolus for bolus in facts.truth.shown_boluses(-math.inf, now_s) if bolus.number in numbers]
    pens = [dose for meal in meals for dose in meal.pen_doses if dose in facts.truth.pen_doses]
    ours_u = facts.given_u([command for command in facts.commands if command.ask.meal in meals], now_s)
    return ours_u + sum(dose.units for dose in pens) + sum(bolus.delivered_mu for bolus in keypad) / 1000


def _cut_short_u(time_s: float, facts: Facts) -> float:
    """What never came of keypad boluses that were running then, and that a proposal had counted in full."""
    keypad = (b for b in facts.truth.pump.boluses() if b.source is Source.KEYPAD and not b.running)
    running = (b for b in keypad if b.time_s <= time_s < b.time_s + b.duration_s)
    return sum(bolus.programmed_mu - bolus.delivered_mu for bolus in running) / 1000


def _cap_u(meal: Meal, sitting: list[Meal], facts: Facts) -> float:
    """The most that can have been worked out for its present grams at its own time. Late never earns more."""
    if (ratios := facts.ratios()) is None:
        return math.inf
    has_model = facts.settings.model.exists()
    habitual_u = _habitual_u(meal, sitting) if has_model else meal.grams / ratios[0]
    most_u = habitual_u
    for time_s in meal.times_s if meal.grams else ():
        # A reading may come while the announcement is being worked out.
        for trace in (facts.trace(time_s - JITTER_S), facts.trace(time_s + AGE_SLACK_S)):
            if trace.is_older_than(facts.settings.limits.max_reading_age_min) or trace.is_doubtful():
                continue
            excess_mg_dl = max(trace.highest_lately() - 140, 0)
            by_model_u = habitual_u * (
                MODEL_TIMES_HABIT + excess_mg_dl / MODEL_LEAST_MG_DL_PER_G / meal.grams
            )
            most_u = max(most_u, by_model_u if has_model else habitual_u + excess_mg_dl / ratios[1])
    return most_u


def _habitual_u(meal: Meal, sitting: list[Meal]) -> float:
    """Under a model. It is not known until a decision has shown it."""
    return meal.grams and meal.grams * (max(member.habitual_u_per_g for member in sitting) or math.inf)


def _like_meal_lately(meal: Meal, facts: Facts, now_s: float) -> bool:
    """A bolus that the journal does not hold may have been for any meal."""
    asks = {command.bolus: command.ask for command in facts.commands}
    for bolus in facts.truth.shown_boluses(now_s - 2 * 3600 + AGE_SLACK_S, now_s):
        if bolus.number not in asks:
            is_like = now_s - bolus.time_s < 3600 - AGE_SLACK_S
        elif earlier := asks[bolus.number].meal:
            began_s = min(min(member.times_s) for member in facts.meals.sitting(earlier))
            claims_g = (*meal.claims_g, *earlier.claims_g)
            is_like = now_s - began_s < 2 * 3600 - AGE_SLACK_S and min(claims_g) >= 0.75 * max(claims_g)
        else:
            is_like = False  # a follow-up
        if bolus.delivered_mu and is_like:
            return True
    return False
