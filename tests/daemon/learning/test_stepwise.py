import pytest

from bolusd.daemon.learning.cleaning import clean
from bolusd.daemon.learning.stepwise import fit_unvalidated
from bolusd.daemon.learning.train import train
from tests.daemon.dosing.examples import DAY, START_S, random_walk, trained, week


def test_it_beats_the_last_reading_on_a_simulated_adult():
    assert trained("stepwise").validation.skill < 0.8
    assert not trained("stepwise").validation.failed


def test_it_fails_on_a_random_walk_however_well_it_fits():
    assert train(random_walk(), "stepwise").validation.skill > 1


@pytest.mark.parametrize(("days", "borrows"), [(4, True), (5, False)])
def test_a_slot_of_under_five_meals_borrows_the_others(days, borrows):
    data = clean(week(), START_S + days * DAY)
    breakfast, _ = fit_unvalidated(data, True).chains
    assert len(breakfast[0].inputs) == (len(data.dosed_meals) if borrows else 5)


def test_a_child_who_reads_high_after_most_meals_still_trains_and_no_marker_is_a_target():
    history = week("child#008")
    assert sum(reading.mg_dl == 401 for reading in history.readings) > 200
    for process in train(history, "stepwise").method.chains[1]:
        assert (process.inputs[:, 7] + process.targets).max() < 401
