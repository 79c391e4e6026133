import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bolusd.hil.patients import hovorka
from bolusd.hil.patients.body import Bodies


def traces(people, grams, doses_u, minutes):
    bodies, rows = Bodies(people), []
    for index, dose_u in enumerate(doses_u):
        bodies.eat(index, grams)
        bodies.bolus(index, dose_u)
    for _ in range(minutes // 10):
        bodies.advance(10)
        rows.append(bodies.glucose_mg_dl)
    return np.array(rows).T


def test_the_settings_follow_their_rules():
    people = hovorka.people()
    assert len({one.name for one in people}) == 30
    assert traces(people, 0, [0] * 30, 1440) == pytest.approx(130, abs=0.1)
    nadirs = traces(people, 60, [60 / one.carb_ratio_g_per_u for one in people], 720).min(axis=1)
    assert nadirs == pytest.approx(100, abs=1)


@pytest.mark.parametrize("share_of_dose", [0, 1, 2.5])
@pytest.mark.parametrize("index", [0, 13])
def test_stepping_agrees_with_an_ode_solver_on_the_equations_as_printed(index, share_of_dose):
    one = hovorka.people()[index]
    p, dose_u = one.parameters, share_of_dose * 60 / one.carb_ratio_g_per_u

    def slopes(minute, state):
        d1, d2, q1, q2, c, s1, s2, insulin, x1, x2, x3 = state
        glucose = q1 / p.VG
        uptake = p.F01 if glucose >= 4.5 else p.F01 * glucose / 4.5
        renal = 0.003 * (glucose - 9) * p.VG if glucose >= 9 else 0
        return [
            p.AG * 5 * (minute < 12) * 1000 / 180.16 / p.BW - d1 / p.tmaxG,
            (d1 - d2) / p.tmaxG,
            d2 / p.tmaxG - uptake - renal - x1 * q1 + p.k12 * q2 + max(p.EGP0 * (1 - x3), 0),
            x1 * q1 - (p.k12 + x2) * q2,
            (glucose - c) / 10.7,
            1000 * (one.basal_u_per_h / 60 + dose_u * (minute < 1)) - p.ka * s1,
            p.ka * (s1 - s2),
            p.ka * s2 / (p.VI * p.BW) - p.ke * insulin,
            p.ka1 * (p.SIT * insulin - x1),
            p.ka2 * (p.SID * insulin - x2),
            p.ka3 * (p.SIE * insulin - x3),
        ]

    rest = [hovorka.PHYSIOLOGY.at_rest(p).get(name, 0) for name in hovorka.PHYSIOLOGY.states]
    solved = solve_ivp(slopes, (0, 480), rest, t_eval=np.arange(10, 481, 10), rtol=1e-7, max_step=1)
    assert traces([one], 60, [dose_u], 480)[0] == pytest.approx(solved.y[4] * 18.016, abs=0.5)
