import json

import pytest

from bolusd.daemon.cli import main as bolusd
from bolusd.daemon.history.history_file import write_history
from bolusd.hil.cli import main
from tests.daemon.dosing.examples import week


def pool(capsys, *words):
    assert main(["pool", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_response_meets_its_targets_on_real_people(shared, capsys):
    result = pool(capsys, *sorted((shared / "people").glob("*.csv")))
    people, pooled = result["people"], result["pooled"]
    assert len(people) == 7
    assert pooled["scored"] == sum(person["scored"] for person in people) > 1000
    assert pooled["rmse_ratio"] <= 0.95
    assert 0.82 <= pooled["band_coverage"] <= 0.96
    assert pooled["insulin_raises_forecast"] == 0
    assert 0.7 <= pooled["median_dose_ratio"] <= 1.4


def test_the_figures_are_those_of_advise_and_nobody_counts_twice(shared, capsys):
    path = shared / "people" / "t1d-uom-2313.csv"  # whose doses reach the limits
    assert bolusd(["advise", str(path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)["summary"]
    assert pool(capsys, path, path)["pooled"] == summary


@pytest.mark.parametrize("name", ["short.csv", "absent.csv"])
def test_the_history_at_fault_is_named(name, tmp_path, capsys):
    write_history(week(), tmp_path / "short.csv")
    assert main(["pool", str(tmp_path / name)]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert name in message
