from dataclasses import replace

import pytest

from bolusd.safety.pump import ReservoirMark, is_same_reservoir, mark_reservoir, unexplained_drop_mu
from bolusd.safety.records import Dose, PumpBolus
from tests.safety.cases import NOW, PUMP, ago

MARK = ReservoirMark(ago(20), "123456", 102_000, {"growing": 500})


def test_a_mark_remembers_the_last_hours_records():
    records = (
        PumpBolus("a", ago(60, 1), 9, 1),
        PumpBolus("b", ago(60), 9, 2),
        PumpBolus("c", ago(120), 9, 3, 3600),
    )
    assert mark_reservoir(replace(PUMP, boluses=records)) == ReservoirMark(
        NOW, "123456", 100_000, {"b": 2, "c": 3}
    )


@pytest.mark.parametrize(
    ("pump", "basal_u", "unexplained_mu"),
    [
        ({}, 0, 2000),
        ({}, 1.75, 0),
        ({}, 1.749, 251),
        ({"reservoir_mu": 102_250}, 0, 0),
        ({"reservoir_mu": 102_251}, 0, -251),
        ({"boluses": (PumpBolus("new", ago(5), 2000, 1500),)}, 0, 500),
        ({"boluses": (PumpBolus("late", ago(50), 1500, 1500),)}, 0, 500),
        ({"boluses": (PumpBolus("old", ago(50, 1), 1500, 1500),)}, 0, 2000),
        ({"boluses": (PumpBolus("growing", ago(90), 3000, 1500, 7200),)}, 0, 1000),
        ({"primes": (Dose(ago(19), 0.7),)}, 0.5, 800),
        ({"primes": (Dose(ago(20), 0.7),)}, 0, 2000),
    ],
)
def test_what_explains_a_reservoir_drop(pump, basal_u, unexplained_mu):
    assert unexplained_drop_mu(MARK, replace(PUMP, **pump), basal_u) == unexplained_mu


def test_a_refill_or_another_pump_leaves_nothing_to_compare():
    assert is_same_reservoir(MARK, replace(PUMP, rewinds_s=(ago(20),)))
    assert not is_same_reservoir(MARK, replace(PUMP, rewinds_s=(ago(90), ago(19))))
    assert not is_same_reservoir(MARK, replace(PUMP, pump_id="654321"))
