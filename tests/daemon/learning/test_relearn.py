import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.model import load_model, make_model, save_model
from bolusd.daemon.dosing.response.trust import Trust
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.learning.cleaning import during
from bolusd.daemon.learning.relearn import relearn
from bolusd.daemon.learning.train import train
from bolusd.safety.records import HOUR_S
from tests.daemon.dosing.examples import DAY, LIMITS, START_S, at_noon, random_walk, trained
from tests.daemon.learning.synthetic import diary


def changed(days):
    """From the fifth day on, insulin is half as strong again."""
    return diary(days, lambda day: 20 if day < 4 else 30)


@cache
def first_model():
    return train(changed(4))


def dose_u(model):
    return decide(at_noon(45), model.method, LIMITS).dose_u


def test_the_dose_follows_a_change_by_no_more_than_a_tenth_a_step():
    model, doses_u = first_model(), [dose_u(first_model())]
    for days in (12, 14, 16):
        result = relearn(changed(days), model)
        assert result.accepted
        assert result.figures["new_rmse_mg_dl"] <= result.figures["old_rmse_mg_dl"]
        model = result.model
        doses_u.append(dose_u(model))
        assert 0.9 * doses_u[-2] - 0.2 <= doses_u[-1] < doses_u[-2]
    # Without the limit it would have gone further at once.
    assert dose_u(train(changed(12))) < 0.85 * doses_u[0]


def test_a_model_changes_at_most_once_a_day():
    model = relearn(changed(12), first_model()).model
    result = relearn(during(changed(13), START_S, START_S + 12 * DAY + 20 * HOUR_S), model)
    assert (result.accepted, result.model) == (False, model)
    assert "only once a day" in result.message


def test_a_fit_that_forecasts_the_new_meals_worse_is_rejected():
    # The old model is right about the last two days. The fresh fit learns mostly from an illness before them.
    right = train(diary(8, seed=1))
    result = relearn(diary(10, lambda day: 12 if day < 7 else 20), right)
    assert (result.accepted, result.model) == (False, right)
    assert result.figures["new_rmse_mg_dl"] > result.figures["old_rmse_mg_dl"]


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (lambda: changed(5), "needs 5 new meals, and there are 3"),
        (lambda: changed(2), "Too little data"),
        (lambda: replace(changed(12), boluses=()), "Too little data"),
        (random_walk, "worse than the last reading"),
    ],
)
def test_the_old_model_stays_with_the_reason(history, words):
    result = relearn(history(), first_model())
    assert (result.accepted, result.model) == (False, first_model())
    assert words in result.message


def test_stepwise_does_not_relearn():
    result = relearn(changed(12), trained("stepwise"))
    assert not result.accepted
    assert "Only a `response` model" in result.message


@pytest.mark.parametrize("failed", [True, False])
def test_an_untrusted_model_is_replaced_and_trust_grows_by_steps(failed):
    first = first_model()
    validation = replace(first.validation, rmse_mg_dl=999.0) if failed else first.validation
    untrusted = make_model(
        "response", True, replace(first.method.model, trust=Trust(curves=1.0)).to_json(), validation
    )
    # Weaker insulin, so that a fully trusted fit would ask for far more.
    result = relearn(diary(12, lambda day: 20 if day < 4 else 15), untrusted)
    assert (result.accepted, result.model.validation.failed) == (True, False)
    trust = result.model.method.model.trust
    assert 0 < trust.curves * trust.leeway <= 0.15
    assert dose_u(untrusted) < dose_u(result.model) <= 1.1 * dose_u(untrusted) + 0.2


@pytest.mark.parametrize(("days", "accepted"), [(12, True), (5, False)])
def test_the_child_process_writes_only_an_accepted_model_and_leaves_the_old(tmp_path, days, accepted):
    history, old, new = (tmp_path / name for name in ("history.csv", "old.json", "new.json"))
    write_history(changed(days), history)
    save_model(first_model(), old)
    command = [sys.executable, "-m", "bolusd.daemon.learning.relearn", history, old, new]
    answer = json.loads(subprocess.run(command, capture_output=True, check=True, timeout=300).stdout)
    assert answer["accepted"] == new.exists() == accepted
    assert load_model(old) == first_model()
    assert not accepted or dose_u(load_model(new)) < dose_u(first_model())
