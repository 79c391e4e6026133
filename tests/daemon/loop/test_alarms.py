import pytest

from bolusd.daemon.loop.controller.alarms import acknowledge
from bolusd.drivers.device import BolusResult
from bolusd.safety.delivery import Reply
from tests.daemon.loop.rig import Rig


def message(rig, code):
    return next(alarm["message"] for alarm in rig.status()["alarms"] if alarm["code"] == code)


@pytest.mark.parametrize(
    ("mg_dl", "raised"), [(54, set()), (50, {"very_low_glucose"}), (39, {"very_low_glucose"})]
)
def test_an_acknowledged_low_sounds_again_as_it_deepens(tmp_path, mg_dl, raised):
    rig = Rig(tmp_path, mg_dl=60)
    acknowledge(rig.controller.recorder, "low_glucose", "nurse")
    rig.wait(25, mg_dl, step_min=5)
    assert rig.alarms() == raised


def test_acknowledging_one_uncovered_meal_hides_neither_the_next_nor_a_missed_offer(tmp_path):
    rig = Rig(tmp_path, mg_dl=60)
    for name in ("lunch", "tea"):
        rig.controller.meal(60, name, another=True)
        assert f"Meal {name} got no insulin" in message(rig, "uncovered_meal")
        acknowledge(rig.controller.recorder, "uncovered_meal", "nurse")
        assert "uncovered_meal" not in rig.alarms()
    rig.wait(20, 120, step_min=2)
    assert "No further offer" in message(rig, "uncovered_meal")


@pytest.mark.parametrize("given_u", [0, 0.5])
def test_a_dose_that_fell_short_is_an_alarm_until_the_meal_has_had_the_rest(tmp_path, given_u):
    rig = Rig(tmp_path, mode="auto")
    if given_u:
        rig.pump.occlude_after(500)
    else:
        rig.driver.bolus = lambda _: BolusResult(Reply.UNKNOWN, "lost")
    rig.meal(60, "lunch")
    rig.wait(5)
    rig.pump.clear_alarm()
    rig.wait(5)
    assert f"Meal lunch got {given_u:g} of its 6 U" in message(rig, "missed_dose")
    rig.controller.log(5, None)
    assert "missed_dose" in rig.alarms()
    rig.controller.log(1, None)
    assert rig.alarms() == set()


def test_a_whole_dose_raises_no_alarm(tmp_path):
    rig = Rig(tmp_path, mode="auto")
    rig.meal(60)
    assert rig.alarms() == set()
    rig.wait(10, step_min=5)
    assert rig.alarms() == set()
