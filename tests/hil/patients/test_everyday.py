import numpy as np
import pytest

from bolusd.hil.patients import hovorka, uva_padova
from bolusd.hil.patients.body import Bodies
from bolusd.hil.patients.everyday import everyday

ADULT = uva_padova.person("adult#001")


def test_the_luck_has_the_stated_sizes():
    lives = [everyday(14, ADULT, np.random.default_rng(seed)) for seed in range(60)]
    servings, days = [serving for luck in lives for serving in luck.servings], 14 * len(lives)
    announced = [serving for serving in servings if serving.announced_g]
    miscounts = np.log([serving.announced_g / serving.eaten_g for serving in announced])
    assert len(announced) / days == pytest.approx(3.3 * 0.95, rel=0.03)
    assert (len(servings) - len(announced)) / days == pytest.approx(1 + 3.3 * 0.05, rel=0.1)
    assert np.mean([serving.late_min > 0 for serving in announced]) == pytest.approx(0.21, abs=0.02)
    assert (miscounts.mean(), miscounts.std()) == pytest.approx((-0.055, 0.27), abs=0.03)
    assert np.mean([luck.basal_share for luck in lives]) == pytest.approx(0.92, abs=0.02)
    assert sum(np.count_nonzero(luck.burn_per_min) for luck in lives) / 9 / days == pytest.approx(
        0.3, abs=0.04
    )
    by_hour = np.mean([luck.insulin_strength for luck in lives], axis=0).reshape(14, 24, 12).mean(axis=(0, 2))
    assert (by_hour[1], by_hour[13]) == pytest.approx((0.86, 1.17), abs=0.04)  # at 06:00 and 18:00


@pytest.mark.parametrize("person", [ADULT, hovorka.people()[0]], ids=lambda person: person.name)
def test_each_condition_moves_glucose_its_own_way(person):
    bodies = Bodies([person] * 5)
    bodies.conditions.insulin_strength[1] = 1.3
    bodies.conditions.basal_strength[2] = 0.8
    bodies.conditions.absorption_speed[3] = 0.5
    bodies.conditions.burn_per_min[4] = 0.004
    for index in range(5):
        bodies.eat(index, 60)
        bodies.bolus(index, 60 / person.carb_ratio_g_per_u)
    bodies.advance(60)
    usual, stronger, weak_basal, slow_meal, exercising = bodies.glucose_mg_dl
    assert max(stronger, slow_meal, exercising) + 0.5 < usual < weak_basal - 0.5
