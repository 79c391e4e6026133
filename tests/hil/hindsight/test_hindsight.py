import json

import pytest

from bolusd.daemon.history.history_file import read_history, write_history
from bolusd.daemon.learning.cleaning import during
from bolusd.hil.cli import main
from bolusd.hil.hindsight.warnings import by_trend, score
from bolusd.safety.records import Reading
from tests.daemon.dosing.examples import DAY, MIN, START_S


def trace(values):
    return [Reading(START_S + index * 5 * MIN, value) for index, value in enumerate(values)]


@pytest.mark.parametrize(
    ("warned_at", "foretold", "false_alarms"), [(7, 0, 1), (8, 1, 0), (17, 1, 0), (18, 0, 0), (25, 0, 1)]
)
def test_a_warning_counts_from_an_hour_to_a_quarter_before_the_low(warned_at, foretold, false_alarms):
    readings = trace([100] * 20 + [65] * 3 + [100] * 20)
    result = score(readings, [index == warned_at for index in range(len(readings))])
    assert (result.lows, result.foretold, result.false_alarms) == (1, foretold, false_alarms)


def test_a_dip_or_a_relapse_is_not_another_low():
    readings = trace([100, 65, 65, *[100] * 8, 65, 65, 65, 75, 65, 65, 65, 100])
    assert score(readings, [False] * len(readings)).lows == 1


def test_the_trend_line_warns_of_a_steady_fall_half_an_hour_ahead():
    assert by_trend(trace([120, 115, 110, 105, 100, 95])) == [False] * 5 + [True]


def test_on_a_real_person_low_ahead_is_wrong_less_often_than_a_trend_line(shared, tmp_path, capsys):
    history = read_history(shared / "people" / "t1d-uom-2308.csv")
    start_s = history.readings[0].time_s
    write_history(during(history, start_s, start_s + 17 * DAY), tmp_path / "history.csv")
    assert main(["hindsight", str(tmp_path / "history.csv"), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    ours, trend = figures["warnings"].values()
    assert ours["lows"] >= 5
    assert ours["foretold"] >= 0.6 * ours["lows"]
    assert ours["false_alarms"] < 0.6 * trend["false_alarms"]
    assert sum(row["meals"] for row in figures["advice"].values()) >= 5


@pytest.mark.parametrize("words", [[], ["anna.csv", "--virtual", "1"], ["--virtual", "-1"]])
def test_it_takes_either_files_or_a_seed(words, capsys):
    assert main(["hindsight", *words]) == 2
    assert "either history files" in capsys.readouterr().err
