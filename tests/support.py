import os
import shutil
import subprocess
import sys

import pytest

from bolusd.safety.gate import Proposal, Request, Rig, Snapshot, approve
from bolusd.safety.limits import Limits
from bolusd.safety.records import PumpState, Reading, StepBand


def need_program(name, package):
    """The path of a system program. Its absence skips the test, but fails it in CI."""
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name}, from the package {package}")
    return path


def bolusd(*words, **options):
    """Run the command line as a process of its own."""
    command = [sys.executable, "-m", "bolusd.daemon.cli", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def approval_for(dose_mu, pump_id, now_s, command_id="command-1"):
    """A real approval, from the gate, for a healthy person and pump."""
    pump = PumpState(now_s, pump_id, 300_000, 25_000, (StepBand(25_000, 1),), 0.0)
    snapshot = Snapshot(now_s, (Reading(now_s, 140),), rig=Rig(pump))
    proposal = Proposal(command_id, now_s, 50, Request(dose_mu / 1000, dose_mu / 1000, None), dose_mu)
    return approve(proposal, snapshot, Limits(25, 50))[1]
