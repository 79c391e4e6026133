"""`bolusd-hil faults` in real time: with real kills, and against a daemon that someone else runs."""

import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from bolusd.hil.cli import main
from bolusd.hil.devices.broker import Broker
from bolusd.hil.faults.live import ProcessBench
from bolusd.hil.faults.scenarios.catalogue import SCENARIOS
from bolusd.hil.faults.setup import Setup
from tests.hil.bench.processes import wait_for
from tests.hil.devices.null_modem import null_modem


def faults(*words):
    command = [sys.executable, "-m", "bolusd.hil.cli", "faults", "--json", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


def test_a_real_daemon_is_killed_at_each_point(transport):
    names = [scenario.name for scenario in SCENARIOS.values() if scenario.needs == "process"]
    report = faults(*names, "--transport", transport, "--workers", len(names))
    assert (report["runs"], report["dosed"]) == (3, 1)
    assert report["uncertain_given"] >= 1


def test_a_falling_glucose_stops_the_basal_and_after_a_kill_the_pump_restores_it(tmp_path):
    with ExitStack() as stack:
        bench = ProcessBench(stack, tmp_path, Setup(low_guard=True), trace_mg_dl=(135, 125, 115, 105, 95))
        wait_for(lambda: bench.pump.status().temp_left_s)
        bench.kill_and_skip(0)
        before = bench.pump.status()
        bench.kill_and_skip(before.temp_left_s / 60 - 1)
        assert bench.pump.status().given_u == before.given_u
        bench.kill_and_skip(61)
        assert bench.pump.status().given_u - before.given_u == pytest.approx(1, abs=0.02)
    assert [stop.end_s - stop.start_s for stop in bench.judge.stops] == [pytest.approx(1800)]


def test_a_scenario_runs_on_the_users_cables_or_broker(transport, tmp_path):
    config, daemon = tmp_path / "bolusd.toml", [sys.executable, "-m", "bolusd.daemon.cli"]
    with ExitStack() as stack:
        if transport == "serial":
            config.write_text(Setup().settings_text(None))
            null_modem(stack, tmp_path / "ttyA", tmp_path / "cgm")
            null_modem(stack, tmp_path / "ttyB", tmp_path / "pump")
            flags = ("--cgm-port", tmp_path / "ttyA", "--pump-port", tmp_path / "ttyB")
        else:
            broker = stack.enter_context(Broker(tmp_path / "theirs"))
            config.write_text(Setup("mqtt").settings_text(broker.settings("daemon", "rig2")))
            # In place of `ssh pi bolusd`.
            via = shlex.join(["sh", "-c", f'{shlex.join(daemon)} "$@" --config "$0"', str(config)])
            flags = ("--broker", f"127.0.0.1:{broker.port}", "--credentials", broker.folder)
            flags += ("--rig", "rig2", "--via", via)
        stack.callback(stack.enter_context(subprocess.Popen([*daemon, "run", "--config", config])).kill)
        report = faults("lost-bolus-ack", "--config", config, "--grams", 1, *flags)
    assert [report[key] for key in ("runs", "meals", "uncertain", "uncertain_given")] == [1, 1, 1, 1]


@pytest.mark.parametrize("transport", ["mqtt"], indirect=True)
def test_ctrl_c_leaves_no_broker_running(transport, tmp_path):
    def has_broker():
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # it has ended, or is another user's
                if (process / "cwd").readlink().is_relative_to(tmp_path):
                    return True
        return False

    command = [
        sys.executable,
        "-m",
        "bolusd.hil.cli",
        "faults",
        "--meals=800",
        "--transport=mqtt",
        "--workers=2",
    ]
    with subprocess.Popen(command, env={**os.environ, "TMPDIR": str(tmp_path)}, process_group=0) as bench:
        try:
            wait_for(lambda: list(tmp_path.glob("*/journal.sqlite")) and has_broker())
        finally:
            os.killpg(bench.pid, signal.SIGINT)
    assert bench.returncode == 1
    wait_for(lambda: not has_broker())


def test_the_list_says_what_each_scenario_is(capsys):
    assert main(["faults", "--list", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)
    assert [row["name"] for row in listed if row["about"].endswith(".")] == list(SCENARIOS)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("nonsense", "no scenario 'nonsense'"),
        ("--meals 0", "--meals must be"),
        ("--workers 0", "--workers must be"),
        ("--seed 2", "--seed goes with --meals"),
        ("disk-full --meals 5", "neither scenarios"),
        ("asleep --transport mqtt", "does not run over mqtt"),
        ("--cgm-port a", "needs --config"),
        ("--config confirm.toml", "say where to play"),
        ("--config confirm.toml --transport mqtt", "the pump's transport"),
        ("--config auto.toml --cgm-port a --pump-port b", 'mode = "confirm"'),
        ("disk-full --config confirm.toml --cgm-port a --pump-port b", "more than device faults"),
        ("--config confirm.toml --cgm-port absent --pump-port b", "absent"),
    ],
)
def test_bad_usage_is_named(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for mode in ("confirm", "auto"):
        (tmp_path / f"{mode}.toml").write_text(Setup(mode=mode).settings_text(None))
    assert main(["faults", *words.split()]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
