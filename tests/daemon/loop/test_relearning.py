"""What the daemon does with its child's answer. When a model is accepted is tested with the learning."""

import shutil
import sys
from pathlib import Path

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.dosing.model import load_model
from bolusd.daemon.loop.journal.entries import Relearned
from bolusd.daemon.loop.process.relearning import Relearner
from tests.daemon.loop.rig import Rig
from tests.hil.bench.processes import wait_for

FIXTURES = Path(__file__).parents[2] / "fixtures"
OLD, NEW = FIXTURES / "model-response-v1.json", FIXTURES / "model-stepwise-v1.json"
ACCEPT = """echo '{"accepted": true, "message": "better"}'"""


@pytest.fixture
def rig(tmp_path):
    shutil.copy(OLD, tmp_path / "model.json")
    rig = Rig(tmp_path, extra='[relearning]\nat = "03:00"')
    rig.wait(120, step_min=30)
    return rig


@pytest.fixture
def start(rig, tmp_path, monkeypatch):
    def start(script):
        child = tmp_path / "child"
        child.write_text(f"#!/bin/sh\n{script}\n")
        child.chmod(0o700)
        relearner = Relearner(rig.controller)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "executable", str(child))
            relearner.start()
        return relearner

    return start


def outcome(rig, relearner):
    return wait_for(lambda: relearner.poll() or rig.journal.latest(Relearned))


def test_an_accepted_model_is_used_and_journalled_and_the_old_one_kept(rig, start, tmp_path):
    old, new = load_model(OLD).checksum, load_model(NEW).checksum
    rig.meal()
    assert outcome(rig, start(f'cp "{NEW}" "$5"; {ACCEPT}')) == Relearned("better", old, new)
    rig.meal()
    assert rig.status()["method"]["checksum"] == new
    assert load_model(tmp_path / f"model-{old[:8]}.json").checksum == old
    rig.restart()
    assert rig.status()["method"]["checksum"] == new
    result = replay(rig.journal)
    assert (result.decisions, result.differences) == (2, [])


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (f"""cp "{NEW}" "$5"; echo '{{"accepted": false, "message": "worse"}}'""", "worse"),
        (f'head -c 500 "{NEW}" > "$5"; {ACCEPT}', "damaged"),
        (ACCEPT, "candidate.json"),
        ("echo out of memory >&2; exit 1", "out of memory"),
        ("kill -9 $$", "killed"),
        ("echo '[]'", "failed"),
        ("true", "failed"),
    ],
)
def test_anything_else_keeps_the_model(rig, start, script, words):
    result = outcome(rig, start(script))
    assert words in result.message
    assert result.new_checksum is None
    assert rig.controller.model == load_model(rig.settings.model) == load_model(OLD)


def test_a_model_put_in_place_by_hand_is_not_overwritten(rig, start):
    shutil.copy(NEW, rig.settings.model)
    assert "by hand" in outcome(rig, start(f'cp "{OLD}" "$5"; {ACCEPT}')).message
    assert load_model(rig.settings.model) == load_model(NEW)


def test_meals_are_dosed_while_the_child_runs_and_it_is_stopped_after_an_hour(rig, start):
    relearner = start("exec sleep 600")
    assert rig.confirm(rig.meal(80))["status"] == "sent"
    relearner.poll()
    assert rig.journal.latest(Relearned) is None
    rig.wait(61, step_min=61)
    assert "over an hour" in outcome(rig, relearner).message


def test_the_real_child_reads_the_journal_and_asks_the_learner(rig):
    rig.confirm(rig.meal(80))
    rig.wait(180, step_min=30)
    relearner = Relearner(rig.controller)
    relearner.start()
    assert "There are 1: add 9 more" in outcome(rig, relearner).message
