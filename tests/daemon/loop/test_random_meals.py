"""Random days, judged from what the test itself announced and what the pump gave."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.state.recorder import restore
from tests.daemon.dosing.examples import trained
from tests.daemon.loop.day import Day

STEPS = (
    "announce",
    "announce",
    "revise",
    "log",
    "retract",
    "block",
    "silence",
    "range",
    "restart",
    "confirm",
)


def mishap(day, chance, grams, names, entries):
    """One thing that goes wrong with a meal of so many grams, or is said of it."""
    match chance.choice(STEPS):
        case "announce":
            names.append(chance.choice([*names, f"{names[0]}-{len(names)}"]))
            day.run(f"meal {grams * chance.choice([1, 1, 0.9]):.0f} --id {names[-1]}")
        case "revise":
            flags = chance.choice(["", f"--ago {chance.randint(0, 8)}", f"--carbs {grams}"])
            day.run(f"revise {chance.choice(names)} {flags}")
        case "log":
            entries.append(day.run(f"log --carbs {grams}")["id"])
        case "retract" if entries:
            day.run(f"retract {entries.pop()}")
        case "block":
            day.pump.block(chance.uniform(0, 3))
        case "silence":
            day.wait(15, silent=True)
        case "range":
            day.pump.reachable = not day.pump.reachable
        case "restart":
            if day.rig.controller.state.revision % 2:  # an orderly stop; a crash loses the readings in memory
                day.rig.controller.recorder.flush()
                assert lasting(restore(day.rig.journal), day) == lasting(day.rig.controller.state, day)
            before = accounts(day)
            day.rig.restart()
            assert accounts(day) == before
        case "confirm" if day.offer:
            day.confirm(day.offer)


def lasting(state, day):
    """But for the figures in the alarms' messages, which move without being written."""
    state = replace(state, alarms=tuple(replace(alarm, message="") for alarm in state.alarms), revision=0)
    state.forget_old(day.rig.clock.now_s(), clock_is_trusted=True)
    return state


def accounts(day):
    status = day.status
    meals = [(m["ids"], m["time"], m["carbs_g"], m["had_u"], m["short"]) for m in status["meals"]]
    return meals, status["logged"], status["iob_u"]


@pytest.mark.parametrize("seed", range(30))
def test_no_meal_passes_its_cap_and_a_restart_changes_nothing(seed):
    chance = random.Random(seed)
    model = [None, trained("response"), trained("stepwise")][seed % 3]
    mode, mg_dl, grams = chance.choice(["auto", "confirm"]), chance.randint(95, 220), chance.randint(30, 90)
    plan = Day("confirm", mg_dl=mg_dl, model=model).run(f"meal {grams}")
    day = Day(mode, mg_dl=mg_dl, model=model)
    day.pump.block(chance.choice([1, 2, 99]))
    day.pump.reachable = chance.random() < 0.6
    day.run(f"meal {grams} --id a")
    names, entries = ["a"], []
    # Once it is fully dosed, like grams are another meal, which only a person's confirming doses.
    while day.rig.clock.now_s() - day.rig.controller.state.readings[96].time_s < 100 * 60:
        if day.offer and day.offer["meal_id"] not in day.status["meals"][0]["ids"]:
            day.run(f"cancel {day.offer['id']}")
        with suppress(BadInput):
            mishap(day, chance, grams, names, entries)
        day.wait(chance.choice([0, 0, 1, 5]), by=chance.randint(0, 8))
        if chance.random() < 0.3:
            day.pump.clear()
        assert sum(day.given_u) <= max(plan["dose_u"], plan["habitual_u"]) + 0.01
        assert len(day.status["proposals"]) <= 1
    assert replay(day.rig.journal).differences == []
