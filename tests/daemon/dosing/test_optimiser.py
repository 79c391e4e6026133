import math

import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from bolusd.daemon.dosing import optimiser
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.risk import normal_draws, risk_sensitive

DOSES_U = tuple(step / 20 for step in range(301))


def tried_by(cost, doses_u=DOSES_U):
    tried = []
    return minimise(lambda dose_u: tried.append(dose_u) or cost(dose_u), doses_u), tried


def test_it_tries_eight_equidistant_doses_and_then_25_new_ones():
    best_u, tried = tried_by(lambda u: 5000 * (u - 6.35) ** 2 + 1e6)
    assert best_u == 6.35
    assert tried[:8] == pytest.approx(np.linspace(0, 15, 8), abs=0.025)
    assert len(tried) == len(set(tried) & set(DOSES_U)) == 33


def test_each_further_dose_has_the_greatest_expected_improvement_by_scikit_learn():
    def cost(dose_u):
        return 300 * math.sin(dose_u) + 10 * (dose_u - 7) ** 2

    tried = tried_by(cost)[1]
    for count in range(8, 11):
        costs = [cost(dose_u) for dose_u in tried[:count]]
        peer = GaussianProcessRegressor(
            RBF(optimiser.LENGTH * 15), alpha=optimiser.JITTER, optimizer=None, normalize_y=True
        ).fit(np.array(tried[:count])[:, None], costs)
        mean, sd = peer.predict(np.array(DOSES_U)[:, None], return_std=True)
        z = (min(costs) - mean) / sd
        improvement = sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
        improvement[[DOSES_U.index(dose_u) for dose_u in tried[:count]]] = 0
        assert improvement[DOSES_U.index(tried[count])] >= 0.97 * improvement.max() > 0


def test_the_lower_dose_wins_a_tie():
    assert minimise(lambda u: 7.0, DOSES_U) == 0
    assert minimise(lambda u: abs(u - 2.5), [0.0, 1.0, 2.0, 3.0, 4.0]) == 2


@pytest.mark.parametrize("count", [1, 2, 8, 33])
def test_few_doses_are_all_tried(count):
    best_u, tried = tried_by(lambda u: -u, DOSES_U[:count])
    assert (best_u, sorted(tried)) == (DOSES_U[count - 1], list(DOSES_U[:count]))


def test_a_cost_that_is_not_finite_stops_the_search():
    with pytest.raises(FloatingPointError):
        minimise(lambda u: math.nan if u > 10 else u, DOSES_U)


def test_the_risk_sensitive_cost_of_a_gaussian_has_its_closed_form():
    costs = 10 + 2 * normal_draws(0, 1, 100_000)[0]
    assert risk_sensitive(costs, -0.5) == pytest.approx(10 + 0.5 / 4 * 2**2, abs=0.03)


def test_huge_costs_do_not_overflow():
    assert risk_sensitive(np.array([0.0, 1e6]), -2) == pytest.approx(1e6 - math.log(2), abs=1e-6)


def test_the_draws_are_normal_and_differ_by_seed():
    assert stats.kstest(normal_draws(0, 8, 1000).ravel(), "norm").pvalue > 0.01
    assert not np.array_equal(normal_draws(0, 8, 1000), normal_draws(1, 8, 1000))
