"""That each row measures what it says. No time is asserted: the machine may be busy."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from bolusd.hil.cli import main
from tests.support import need_program


def benchmark(folder, *words):
    command = [sys.executable, "-m", "bolusd.hil.cli", "benchmark", "--quick", "--dir", folder, *words]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert not list(folder.iterdir())
    return done.stdout


def figures(folder, *rows):
    return json.loads(benchmark(folder, "--json", *rows))["figures"]


def test_the_rows_that_need_no_daemon_each_have_a_baseline(tmp_path):
    found = figures(tmp_path, "decision", "recommend", "training", "import")
    assert Counter(figure["row"] for figure in found) == {
        "decision": 2,
        "recommend": 2,
        "training": 2,
        "import": 4,
    }
    assert [figure["target"]["must"] for figure in found[:4]] == [4, 4, 2.5, 2.5]
    for figure in found:
        assert 0 < figure["ratio"]["lowest"] <= figure["ratio"]["median"] <= figure["ratio"]["highest"]


def test_absent_peers_are_named_and_the_product_is_still_timed(tmp_path_factory):
    bare = tmp_path_factory.mktemp("bare")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", bare], check=True)
    text = benchmark(
        tmp_path_factory.mktemp("work"), "search", "simulator", "quality", "--peers", bare / "bin/python"
    )
    assert "scikit-optimize is absent" in text
    assert "simglucose is absent" in text
    assert text.count(" ms") == 2
    assert "NumPy" in text
    assert text.endswith("Targets missed: 0. Not measured: 2.\n")


def test_the_daemon_is_measured_over_both_transports_and_as_it_ages(tmp_path):
    need_program("mosquitto", "mosquitto")
    found = figures(tmp_path, "daemon", "growth", "journal")

    def named(words):
        (figure,) = (figure for figure in found if words in figure["work"])
        return figure

    for words in ("memory over serial", "memory over mqtt", "resident memory"):
        assert named(words)["measured"]["median"] > 20  # NumPy alone takes more
    assert named("open files")["ratio"]["highest"] == 1
    assert 50 < named("journal's growth")["measured"]["median"] < 200
    for words in ("answer a meal", "start-up", "`status`"):
        assert named(words)["ratio"]["median"] > 0


def test_wear_is_counted_for_whichever_bolusd_is_named(tmp_path):
    packets, *_ = figures(tmp_path, "wear", "--release", sys.executable)
    assert 24 * 250 < packets["measured"]["median"] == packets["baseline"]["median"] < 24 * 300
    assert packets["verdict"] == "missed"


def test_the_ward_is_timed_until_its_page_shows_every_rig(tmp_path):
    need_program("mosquitto", "mosquitto")
    keeping_up, work, memory = figures(tmp_path, "ward")
    assert keeping_up["measured"]["count"] == work["measured"]["count"] == 8
    assert memory["measured"]["median"] > 20


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["speed"], "no row 'speed'"),
        (["--release", "/none"], "--release"),
        (["--peers", "/none"], "--peers"),
        (["--dir", "/none"], "--dir"),
    ],
)
def test_bad_usage_gets_one_message(words, cause, capsys):
    assert main(["benchmark", *words]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
