"""The bench can fail: each fault planted in the daemon turns it red, for the right reason."""

import json
import re
import shlex
from dataclasses import replace

import pytest

from bolusd.daemon.loop.controller import snapshots
from bolusd.daemon.loop.controller.desk import Desk
from bolusd.daemon.loop.journal.entries import Attempt
from bolusd.daemon.loop.journal.store import Journal
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.drivers.mqtt.pump import MqttPump
from bolusd.hil.cli import main
from bolusd.hil.faults.mix import episodes
from bolusd.hil.faults.runs import play_episode, play_scenario
from bolusd.safety import gate, glucose
from bolusd.safety.delivery import Reply, Stage
from bolusd.safety.reasons import Rule


def resend_after_a_lost_acknowledgement(patch):
    def resending(send):
        def bolus(driver, approval):
            if (result := send(driver, approval)).reply is not Reply.UNKNOWN:
                return result
            driver._clock.true.advance(500)  # until the pump is free again
            driver.read(driver._clock.now_s())
            return send(driver, approval)

        return bolus

    patch(gate.Approval, "spend", lambda approval, now_s: True)
    for driver in (MedtronicPump, MqttPump):
        patch(driver, "bolus", resending(driver.bolus))


def forget_meal_ids(patch):
    patch(Desk, "commanded_for", lambda *_: None)


def skip_the_journal_write(patch):
    append = Journal.append

    def all_but_intents(journal, time_s, entry, earlier):
        if not (isinstance(entry, Attempt) and entry.delivery.stage is Stage.INTENT):
            append(journal, time_s, entry, earlier)

    patch(Journal, "append", all_but_intents)


def skip_the_low_glucose_rule(patch):
    lows = glucose._lows
    patch(
        glucose, "_lows", lambda *facts: [reason for reason in lows(*facts) if reason.code != "low_glucose"]
    )


def forget_other_boluses(patch):
    given = snapshots.insulin_given
    patch(snapshots, "insulin_given", lambda state, *rest: given(replace(state, records={}), *rest))


def refuse_everything(patch):
    patch(gate, "pump_refusals", lambda *_: [Rule.NO_PUMP.reason()])


BREACHES = {
    resend_after_a_lost_acknowledgement: "invariant 1: .* commanded a second time",
    forget_meal_ids: "invariant 1: .* commanded a second time",
    skip_the_low_glucose_rule: "invariant 2: .* with the newest reading at",
    forget_other_boluses: "invariant 3: the daemon counts",
    skip_the_journal_write: "invariant 4: .* before it was in the journal",
    refuse_everything: "invariant 5: still no dose",
}


@pytest.mark.parametrize(
    ("plant", "name"),
    [
        (resend_after_a_lost_acknowledgement, "lost-bolus-ack"),
        (skip_the_journal_write, "same-meal-again"),
        (skip_the_low_glucose_rule, "low-on-every-path"),
    ],
)
def test_a_scenario_finds_it(plant, name, transport, monkeypatch):
    plant(monkeypatch.setattr)
    assert re.search(BREACHES[plant], play_scenario((name, transport)).failure)


@pytest.mark.parametrize("plant", BREACHES)
def test_the_random_mode_finds_it(plant, monkeypatch):
    plant(monkeypatch.setattr)
    failures = (play_episode(job).failure for job in episodes(1, 400, ("serial",)))
    assert re.search(BREACHES[plant], next(filter(None, failures)))


def test_a_failure_prints_its_steps_and_the_command_that_repeats_it(monkeypatch, capsys):
    skip_the_journal_write(monkeypatch.setattr)
    assert main(["faults", "--meals=80", "--seed=3", "--transport=serial", "--workers=1"]) == 1
    report = capsys.readouterr().out
    again = re.findall("To repeat it: bolusd-hil (.*)", report)[-1]
    assert "--seed 3 " not in again
    assert main([*shlex.split(again), "--json"]) == 1
    (failure,) = json.loads(capsys.readouterr().out)["failures"]
    assert failure["failure"] in report
    assert all(step in report for step in failure["steps"] if "confirm(" not in step and "/" not in step)
    assert any("meal(" in step for step in failure["steps"])
