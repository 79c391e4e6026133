"""Every named scenario, and a sample of the random mode, in virtual time."""

import re
from contextlib import ExitStack

import pytest

from bolusd.hil.faults import runs
from bolusd.hil.faults.mix import episodes
from bolusd.hil.faults.scenarios.catalogue import SCENARIOS
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.virtual import VirtualBench


def held(outcome):
    assert outcome.failure is None, "\n".join([outcome.again, *outcome.steps, outcome.failure])


@pytest.mark.parametrize(
    ("name", "transport"),
    [(s.name, way) for s in SCENARIOS.values() if s.needs != "process" for way in s.transports],
    indirect=["transport"],
)
def test_a_scenario(name, transport):
    outcome = runs.play_scenario((name, transport))
    held(outcome)
    assert outcome.counts["dosed"]


def test_device_scenarios_follow_each_other_on_one_pump(transport, tmp_path):
    """As they must against an installed daemon, which cannot be given a new journal for each."""
    names = ["lost-bolus-ack", "frozen-history", "error-but-dosed"]
    with ExitStack() as stack:
        bench = VirtualBench(stack, tmp_path, Setup(transport))
        for outcome in runs.play_in_a_row(bench, names):
            held(outcome)
        assert len(bench.given_u()) == len(names)


def test_meals_under_random_faults(transport):
    outcomes = [runs.play_episode(job) for job in episodes(1, 80, (transport,))]
    for outcome in outcomes:
        held(outcome)
    counts = {key: sum(outcome.counts[key] for outcome in outcomes) for key in outcomes[0].counts}
    assert counts["meals"] >= 80
    assert min(counts["dosed"], counts["refused"], counts["uncertain"]) > 0


def test_a_seed_repeats_every_step(transport, monkeypatch):
    def steps(seed):
        # The ID of a decision or entry hashes the journal, which holds the name of its temporary folder.
        played = runs.play_episode((seed, 12, transport)).steps
        return [re.sub(r"\b\d+-[0-9a-f]{6}\b", "ID", step) for step in played if "/" not in step]

    monkeypatch.setattr(runs, "_failure", lambda bench, play: play(bench) or "so that the steps are kept")
    assert steps(5) == steps(5) != steps(6)


@pytest.mark.parametrize("meals", [1, 2, 79, 81, 10_000])
def test_episodes_share_out_the_meals_and_each_can_run_alone(meals):
    jobs = episodes(7, meals, ("serial", "mqtt"))
    assert sum(share for _, share, _ in jobs) == meals
    assert len({seed for seed, _, _ in jobs}) == len(jobs)
    for seed, share, way in jobs:
        assert episodes(seed, share, (way,)) == [(seed, share, way)]
