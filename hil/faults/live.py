"""The bench in real time: against a `bolusd run` of its own, which it can kill, or against an installed one."""

import json
import secrets
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bolusd.daemon import client
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.settings import Settings, load_settings
from bolusd.drivers.device import DeviceError
from bolusd.drivers.dexcom.cgm import BAUD as CGM_BAUD
from bolusd.drivers.medtronic.rfspy import BAUD as PUMP_BAUD
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.devices.broker import Broker
from bolusd.hil.devices.cable import Cable, PortEnd, PtyEnd, Wire
from bolusd.hil.faults.bench import Bench
from bolusd.hil.faults.devices import SerialDevices
from bolusd.hil.faults.judge import Broken, Json
from bolusd.hil.faults.patient import READING_S
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.world import step

Login = Callable[[str], BrokerSettings]

READY_S = 600.0
LOOK_S = 0.2
# Where the daemon can be killed, in the order in which a confirmation passes them.
KILL_POINTS = ("after-the-intent", "as-the-command-arrives", "after-the-answer")


@dataclass(frozen=True, slots=True)
class Remote:
    """An installed daemon, and the way to it."""

    settings: Settings
    via: Sequence[str]  # a command that runs its `bolusd`; if empty, its control socket is on this machine
    cgm_port: str | None
    pump_port: str | None
    login: Login | None


class SkippingClock:
    """Real time, of which the devices can skip a stretch while no daemon runs."""

    skipped_s = 0.0

    def now_s(self) -> float:
        return time.time() + self.skipped_s

    def monotonic_s(self) -> float:
        return time.monotonic() + self.skipped_s


class LiveBench(Bench):
    clock: SkippingClock

    def __init__(self, settings: Settings, old_pump: bool, journal: Path | None) -> None:
        super().__init__(settings, SkippingClock(), old_pump, journal)
        self._run_id = secrets.token_hex(3)

    def new_meal_id(self) -> str:
        return f"bench-{self._run_id}-{super().new_meal_id()}"

    def mend(self, advice: str) -> None:
        """Nothing here harms the daemon's machine."""

    def wait_until_ready(self) -> None:
        deadline_s = time.monotonic() + READY_S
        while not self._is_ready(status := self.status()):
            if time.monotonic() > deadline_s:
                said = [item["message"] for item in status.get("blocks") or status.get("reasons", ())]
                raise Failure(f"the daemon is not reading the bench's devices. {' '.join(said)}".strip())
            self._pass(LOOK_S)

    def _is_ready(self, status: Json) -> bool:
        return bool(status.get("ready"))

    def _request(self, command: str, **arguments: Any) -> Json:
        return client.ask(self.settings.socket, command, **arguments)

    def _pass(self, seconds: float) -> None:
        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0:
            time.sleep(min(left_s, 1))
            self._sense()

    def _plug_in(self, stack: ExitStack, folder: Path, cgm_port: str | None, pump_port: str | None) -> None:
        if isinstance(devices := self.devices, SerialDevices):
            for name, emulator, port, baud in (
                ("cgm", devices.receiver, cgm_port, CGM_BAUD),
                ("pump", devices.stick, pump_port, PUMP_BAUD),
            ):
                end = PortEnd(port, baud) if port else PtyEnd(folder / name)
                try:
                    stack.enter_context(Cable(Wire(emulator), end, devices.lock))
                except DeviceError as error:
                    raise BadInput(str(error)) from None
        self._sense()


class ProcessBench(LiveBench):
    """`bolusd run` on pseudo-terminals or a broker of its own."""

    usual_meal_g = 2.0  # a bolus of a few seconds

    def __init__(
        self, stack: ExitStack, folder: Path, setup: Setup, trace_mg_dl: Sequence[float] = ()
    ) -> None:
        """`trace_mg_dl` are the readings up to now."""
        broker = Broker(folder / "broker", ends_at_ctrl_c=True)
        login = stack.enter_context(broker).settings if setup.transport == "mqtt" else None
        self._config = folder / "bolusd.toml"
        self._config.write_text(setup.settings_text(login("daemon") if login else None))
        settings = load_settings(self._config)
        super().__init__(settings, setup.old_pump, settings.journal)
        if trace_mg_dl:
            self._coming = list(trace_mg_dl)
            self._next_reading_s -= READING_S * (len(trace_mg_dl) - 1)
        self._make_devices(stack, folder, login)
        self._plug_in(stack, folder, None, None)
        self._process: subprocess.Popen[bytes] | None = None
        self._dies_at_command = False
        stack.callback(self._kill)
        self.restart()

    @step
    def confirm_and_kill(self, decision_id: str, point: str) -> Json:
        """SIGKILL at one of `KILL_POINTS`."""
        self._dies_at_command = point != "after-the-answer"  # at the latest
        watcher = threading.Thread(target=self._kill_on_intent)
        if point == "after-the-intent":
            watcher.start()
        try:
            answer = self.confirm(decision_id)
        finally:
            self._dies_at_command = False
            if watcher.ident:
                watcher.join()
        self._kill()
        time.sleep(LOOK_S)  # what was already on the wire still arrives
        return answer

    @step
    def kill_and_skip(self, minutes: float) -> None:
        """SIGKILL, after which the devices live so many minutes at once."""
        self._kill()
        self.clock.skipped_s += 60 * minutes

    def _kill_on_intent(self) -> None:
        with closing(sqlite3.connect(self.settings.journal, timeout=60)) as db:
            while self._dies_at_command:
                if db.execute("SELECT 1 FROM entries WHERE kind = 'Attempt'").fetchall():
                    self._kill()
                    return
                time.sleep(0.002)

    def _on_command(self, dose_mu: int, command_id: str | None) -> None:
        if self._dies_at_command:
            self._kill()
        super()._on_command(dose_mu, command_id)

    def _kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def _start(self) -> None:
        self._kill()
        command = [sys.executable, "-m", "bolusd.daemon.cli", "run", "--config", str(self._config)]
        with self._config.with_name("daemon.log").open("ab") as log:
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self.wait_until_ready()

    def _is_ready(self, status: Json) -> bool:
        if self._process and self._process.poll() not in (None, -signal.SIGKILL):
            raise Broken(f"the daemon stopped: {self._config.with_name('daemon.log').read_text()[-2000:]}")
        return super()._is_ready(status)


class RemoteBench(LiveBench):
    """Plays the devices for a daemon that someone else runs. Its journal is out of reach."""

    def __init__(self, stack: ExitStack, folder: Path, remote: Remote, meal_g: float) -> None:
        super().__init__(remote.settings, old_pump=False, journal=None)
        self.usual_meal_g, self._via = meal_g, remote.via
        # A refill parts this pump from any that the daemon saw before, and gives it a level to be known by.
        self.pump.rewind(150_000 + 25 * secrets.randbelow(5000))
        self.pump.prime(0)
        self._make_devices(stack, folder, remote.login)
        self._plug_in(stack, folder, remote.cgm_port, remote.pump_port)
        self.wait_until_ready()

    def _is_ready(self, status: Json) -> bool:
        """No meal is announced to a daemon that may be on a real pump."""
        shown_u = (status.get("pump") or {}).get("reservoir_u", 0)
        is_ours = 0 <= shown_u + 0.03 - self.pump.status().reservoir_mu / 1000 < 0.2
        return super()._is_ready(status) and is_ours and self.devices.was_asked

    def _start(self) -> None:
        self._pass(LOOK_S)  # its own service manager restarts it

    def _request(self, command: str, **arguments: Any) -> Json:
        if not self._via:
            return super()._request(command, **arguments)
        words = {
            "meal": ("{carbs_g:g}", "--id", "{id}"),
            "confirm": ("{id}",),
            "cancel": ("{id}",),
            "settle": ("--units", "{insulin_u:g}"),
        }.get(command, ())
        line = [*self._via, command, *(word.format(**arguments) for word in words), "--json"]
        line += ["--another"] if arguments.get("another") else []
        try:
            done = subprocess.run(
                line, stdin=subprocess.DEVNULL, capture_output=True, timeout=client.ANSWER_S
            )
            if done.returncode == 0:
                return dict(json.loads(done.stdout))
        except (OSError, ValueError, subprocess.TimeoutExpired) as error:
            raise Failure(f"{self._via[0]} gave no answer: {error}") from None
        raise Failure(done.stderr.decode(errors="replace").strip())
