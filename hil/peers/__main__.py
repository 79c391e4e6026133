"""`python -m bolusd.hil.peers DIR`: install the clients in DIR, and check each against an emulator."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bolusd.daemon.errors import Failure
from bolusd.drivers.clock import SystemClock
from bolusd.drivers.dexcom import cgm
from bolusd.drivers.medtronic import rfspy
from bolusd.hil.devices.cable import Cable, Emulator, PtyEnd, Wire
from bolusd.hil.devices.dexcom import DexcomReceiver
from bolusd.hil.devices.medtronic import PUMP_HZ, MedtronicEmulator
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.pump import COARSE_STEPS, FINE_STEPS, Source, VirtualPump
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, StepBand

PACKAGES = (
    "decocare==0.0.30",
    "dexcom_reader==0.1.10",
    "mmeowlink==0.11.1",
    "pyserial==3.5",
    "python-dateutil==2.8.2",
    "six==1.16.0",
)
CLIENT = Path(__file__).with_name("client.py27")
DOSE_MU = 200
LIMIT_S = 300


def python2(folder: Path, *arguments: str | Path) -> str:
    # PYENV_VERSION makes pyenv's stand-in for python2.7 choose a real one.
    environment = {"PYENV_VERSION": "2.7", **os.environ, "PYTHONPATH": str(folder)}
    command = [os.environ.get("PYTHON2", "python2.7"), *map(str, arguments)]
    try:
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=LIMIT_S)
    except FileNotFoundError:
        raise Failure("the clients need Python 2.7 with pip; install it, or name it in PYTHON2") from None
    except subprocess.TimeoutExpired:
        raise Failure(f"{' '.join(command)} did not end within {LIMIT_S} s") from None
    if done.returncode:
        raise Failure(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def install(folder: Path) -> None:
    receipt = folder / "installed.txt"
    if not receipt.exists() or receipt.read_text().split() != list(PACKAGES):
        python2(folder, "-m", "pip", "install", "--no-deps", "--upgrade", "--target", folder, *PACKAGES)
        receipt.write_text("\n".join(PACKAGES))


def ask_client(folder: Path, emulator: Emulator, baud: int, device: str, *arguments: str) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        port = Path(scratch) / "port"
        with Cable(Wire(emulator, baud), PtyEnd(port)):
            return json.loads(python2(folder, CLIENT, device, port.resolve(), *arguments))


def expect(what: str, seen: object, truth: object) -> None:
    if seen != truth:
        raise Failure(f"{what}: {seen}, but the truth is {truth}")


def check_receiver(folder: Path, revision: int, client: str) -> str:
    clock = SystemClock()
    receiver = DexcomReceiver(clock, revision)
    values = [60 + 3 * index for index in range(100)]
    for index, mg_dl in enumerate(values):
        receiver.record(clock.now_s() - (len(values) - index) * 5 * MINUTE_S, mg_dl)
    expect("glucose", ask_client(folder, receiver, cgm.BAUD, "receiver", client), values)
    return f"dexcom_reader read {len(values)} glucose values of record revision {revision}"


def check_pump(folder: Path, model: str, steps: tuple[StepBand, ...]) -> str:
    clock = SystemClock()
    pump = VirtualPump(clock, steps=steps, max_bolus_mu=12_000, reservoir_mu=150_000, basal_u_per_h=0)
    for age_h, dose_mu in ((30, 11_500), (5, 4_200), (2, 900)):
        pump.preload(clock.now_s() - age_h * HOUR_S, dose_mu)
    emulator = MedtronicEmulator(pump, clock, model=model)
    emulator.arm(PumpFault.ASLEEP)
    began_s = clock.now_s()
    arguments = (pump.pump_id, str(PUMP_HZ["us"] / 1e6), str(DOSE_MU / MU_PER_U))
    seen = ask_client(folder, emulator, rfspy.BAUD, "pump", *arguments)

    boluses = pump.boluses()
    expect("boluses given", [b.delivered_mu for b in boluses if b.source is Source.REMOTE], [DOSE_MU])
    expect("history", seen["boluses"], [[_iso(b.pump_time_s), b.delivered_mu / MU_PER_U] for b in boluses])
    expect("settings", [seen[key] for key in ("model", "max_bolus_u", "reservoir_u")], [model, 12, 150])
    expect("battery", seen["battery_v"], pump.battery_v)
    expect("temporary rates", seen["temp_basals"], [[0, 30], [0, 0]])
    expect("stops", [(rate.u_per_h, rate.ended_by) for rate in pump.temp_rates()], [(0, Source.REMOTE)])
    expect("the clock was read during the run", _iso(began_s) <= seen["clock"] <= _iso(clock.now_s()), True)
    return f"mmeowlink with decocare woke a {model}, stopped its basal, gave one bolus and read {len(boluses)} back"


def _iso(pump_time_s: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(pump_time_s))


def main(arguments: list[str]) -> None:
    if len(arguments) != 1 or arguments[0].startswith("-"):
        raise Failure("usage: python -m bolusd.hil.peers DIR")
    folder = Path(arguments[0]).resolve()
    install(folder)
    print(check_receiver(folder, 2, "Dexcom"))
    print(check_receiver(folder, 4, "DexcomG5"))
    print(check_pump(folder, "522", COARSE_STEPS))
    print(check_pump(folder, "523", FINE_STEPS))


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except Failure as failure:
        sys.exit(f"peers: {failure}")
