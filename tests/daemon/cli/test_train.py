import json
from dataclasses import replace

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.dosing.model import load_model
from bolusd.daemon.dosing.stepwise import RELATIVE
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.learning.cleaning import during
from bolusd.safety.records import Dose
from tests.daemon.dosing.examples import DAY, START_S, random_walk, week


@pytest.fixture
def train(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def train(*flags, history=None):
        write_history(history or week(), tmp_path / "history.csv")
        status = main(["train", "history.csv", "--out", "model.json", *flags])
        return status, "".join(capsys.readouterr())

    return train


def test_the_default_is_response_and_its_validation_is_told_in_words(train, tmp_path):
    status, text = train(history=replace(week(), boluses=(Dose(START_S, 68), *week().boluses)))
    assert (status, load_model(tmp_path / "model.json").name) == (0, "response")
    for words in (
        "last reading",
        "90% band",
        "one unit of insulin would lower",
        "Ten grams",
        "passed",
        "68 U",
    ):
        assert words in text


def test_json_describes_the_model_written(train, tmp_path):
    result = json.loads(train("--method=stepwise", "--preset=relative", "--no-carbs", "--json")[1])
    model = load_model(tmp_path / "model.json")
    assert (result["checksum"], result["use_carbs"], model.method.preset) == (model.checksum, False, RELATIVE)
    assert result["validation"]["rmse_ratio"] == model.validation.skill


def test_a_model_that_fails_is_written_and_called_failed(train, tmp_path):
    status, text = train("--method=stepwise", history=random_walk())
    assert (status, "FAILED" in text, load_model(tmp_path / "model.json").validation.failed) == (
        0,
        True,
        True,
    )


def test_until_hides_all_that_is_later(train):
    cut = train("--method=stepwise", "--json", history=during(week(), START_S, START_S + 5 * DAY))
    assert train("--method=stepwise", "--json", "--until=2026-03-07T06:00+01:00") == cut


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--until=2026-03-04T05:00Z", "There are 6: add 4 more"),
        ("--until=2020-01-01T00:00Z", "no glucose"),
        ("--until=2026-03-07", "offset"),
        ("--preset=relative", "stepwise"),
        ("--out=history.csv", "the history itself"),
        ("--out=absent/model.json", "absent"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(train, tmp_path, flag, words):
    (tmp_path / "model.json").write_text("the old model")
    status, text = train(flag)
    assert (status, text.count("\n"), words in text) == (2, 1, True)
    assert (tmp_path / "model.json").read_text() == "the old model"
    assert (tmp_path / "history.csv").read_text().startswith("time,")
