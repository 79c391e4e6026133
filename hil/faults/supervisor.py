"""The fifth invariant: once the faults stop, the daemon doses again, or says exactly what a person must do.

This supervisor goes by the words of the daemon's messages alone, and can see the pump's screen.
"""

import re

from bolusd.hil.devices.pump import Alarm
from bolusd.hil.faults.bench import Bench
from bolusd.hil.faults.judge import Broken, Json

# How long one cause may keep a meal from being dosed once its advice has been followed, in minutes.
PATIENCE_MIN = 60
LONG_PATIENCE_MIN = {
    "pump_history_unreadable": 11 * 60,  # until insulin that history may lack can no longer be acting
    # These wait for insulin on board.
    **dict.fromkeys(("iob_subtracted", "max_iob", "max_hourly", "low_glucose"), 7 * 60),
    # A model's forecast remembers a dose for 18 h.
    **dict.fromkeys(("zero_dose", "forecast_low", "already_covered"), 19 * 60),
}


def attend(bench: Bench) -> Json:
    """Do what the daemon says, once. Returns the status from before."""
    status = bench.status()
    advice = " ".join(
        item["message"] for key in ("reasons", "blocks", "alarms") for item in status.get(key, ())
    )
    bench.mend(advice)
    if "reasons" in status:
        bench.restart()
    if re.search("Set the one that is wrong|clock is not set|the clocks", advice):
        bench.set_clocks()
    if "`bolusd resume`" in advice:
        bench.resume()
    _attend_to_pump(bench, advice)
    if "`bolusd settle`" in advice:
        _settle(bench, advice)
    return status


def recover(bench: Bench) -> None:
    """Stop the faults, and follow the daemon's advice until it doses a new meal."""
    bench.calm()
    meal_id, start_s = bench.new_meal_id(), bench.clock.now_s()
    since_s: dict[str, float] = {}
    while True:
        causes = _blocks(attend(bench))
        if not causes:
            decision = bench.dose(bench.usual_meal_g, meal_id, another=True)
            if decision["status"] in ("sent", "advised"):
                bench.eat(bench.usual_meal_g)
                return
            if decision["status"] == "uncertain":
                meal_id = bench.new_meal_id()
            _attend_to_pump(bench, str(decision))
            causes = _blocks(decision)
            if "zero_dose" in causes:  # the rest explain the size of a dose, and forbid none
                causes = {code: causes[code] for code in causes.keys() & LONG_PATIENCE_MIN}
        waited_min = _check_patience(bench, causes, since_s)
        if bench.clock.now_s() - start_s > 24 * 3600:
            raise Broken(f"invariant 5: nothing was dosed for a day after the faults stopped: {causes}")
        bench.wait(5 if waited_min < 20 else 16 if waited_min < PATIENCE_MIN else 120, turns=1)


def clear_up(bench: Bench, to_dose: bool = False) -> None:
    """For real time: follow the advice until nothing but the interval between boluses stands in the way.

    With `to_dose`, wait that out too, and until insulin on board leaves room for a meal.
    """
    bench.calm()
    since_s: dict[str, float] = {}
    while True:
        causes = _blocks(attend(bench))
        if not to_dose:
            causes.pop("too_soon", None)
        elif not causes:
            causes = _against_a_meal(bench)
        if not causes:
            return
        bench.wait(0.02 + min(_check_patience(bench, causes, since_s) / 10, 1))


def _against_a_meal(bench: Bench) -> dict[str, str]:
    """Asks for a proposal and cancels it. One of a step or two might be gone by the next reading."""
    trial = bench.ask("meal", carbs_g=bench.usual_meal_g, id=f"trial-{bench.new_meal_id()}", another=True)
    if trial["status"] != "proposed":
        _attend_to_pump(bench, str(trial))
        return _blocks(trial)
    bench.ask("cancel", id=trial["id"])
    is_small = trial["dose_u"] < max(bench.given_u(), default=0) / 10
    return {"iob_subtracted": "insulin on board does not fall"} if is_small else {}


def _blocks(status: Json) -> dict[str, str]:
    return {item["code"]: item["message"] for item in status["blocks" if "blocks" in status else "reasons"]}


def _check_patience(bench: Bench, causes: dict[str, str], since_s: dict[str, float]) -> float:
    """Returns the minutes for which the newest cause has stood, so that a long wait hides no new advice."""
    now_s = bench.clock.now_s()
    for code in since_s.keys() - causes.keys():
        del since_s[code]
    for code, message in causes.items():
        waited_min = (now_s - since_s.setdefault(code, now_s)) / 60
        if waited_min > LONG_PATIENCE_MIN.get(code, PATIENCE_MIN):
            raise Broken(f"invariant 5: still no dose after {waited_min:.0f} min of doing as told: {message}")
    return (now_s - max(since_s.values(), default=now_s)) / 60


def _attend_to_pump(bench: Bench, advice: str) -> None:
    screen = bench.pump.status()
    in_alarm = "Deal with it on the pump" in advice
    if "Resume it on the pump" in advice:
        bench.at_pump("resume")
    if "Refill it" in advice or (in_alarm and (screen.rewound or screen.alarm is Alarm.EMPTY)):
        if not screen.bolusing:
            bench.refill()
    elif in_alarm:
        bench.at_pump("clear_alarm")


def _settle(bench: Bench, advice: str) -> None:
    if bench.pump.status().bolusing:
        return
    if named := re.search(r"The last bolus of ([0-9.]+) U", advice):
        # The screen shows nothing for a meal whose command never left, or never arrived.
        last = next(reversed(bench.judge.commands), None)
        is_meant = last and last.dose_mu == round(float(named[1]) * 1000)
        number = (
            last.bolus if last and is_meant and last.decision_id == bench.unsettled_decision_id() else None
        )
        bench.settle(0 if number is None else bench.pump.boluses(number)[0].delivered_mu / 1000)
    elif drop := re.search(r"fell by ([0-9.]+) U", advice):
        bench.settle(min(float(drop[1]), 100))
    elif "record any that are missing" in advice:
        bench.settle(min(bench.judge.truth.hidden_u(bench.clock.now_s()), 100))
