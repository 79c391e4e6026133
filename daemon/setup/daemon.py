"""The doctor's checks while a daemon runs. They ask it, and leave its ports and its broker login alone."""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bolusd.daemon.client import ask, socket_address
from bolusd.daemon.dosing.model import load_model
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.journal.entries import Started
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import Settings
from bolusd.daemon.setup.devices import judge, login_fault, reading_age
from bolusd.daemon.setup.finding import Finding, failed, ok, sentence, skipped, warning
from bolusd.safety.reasons import Reason

RESTART = "Restart it: `sudo systemctl restart bolusd`."
CONNECT_S = 5.0


def may_be_running(settings: Settings) -> bool:
    """True also where this user cannot tell."""
    with suppress(FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        try:
            with socket.socket(socket.AF_UNIX) as probe, socket_address(settings.socket) as address:
                probe.settimeout(CONNECT_S)
                probe.connect(address)
        except (PermissionError, TimeoutError, BlockingIOError):
            pass
        return True
    try:
        with Path(f"{os.path.realpath(settings.journal)}.lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return True
    except OSError:
        pass
    return False


def check_through_daemon(settings: Settings) -> Iterator[Finding]:
    try:
        status = ask(settings.socket, "status")
    except (BadInput, Failure) as error:
        mend = f"Run this as the daemon's user, once it has started. If it hangs: {RESTART}"
        yield failed("daemon", sentence(f"a daemon may be running, but cannot be asked ({error})"), mend)
        yield from (skipped(device, "A daemon may be using it.") for device in ("cgm", "pump"))
        return
    if changed := list(_changed_since_start(settings, status)):
        yield warning("daemon", f"It runs, but not on the present {' or '.join(changed)}.", RESTART)
    else:
        yield ok("daemon", "It runs, so the devices were checked through it.")
    if settings.mqtt:
        yield login_fault(settings) or _reach_broker(settings.mqtt.host, settings.mqtt.port)
    blocks = [Reason(**block) for block in status["blocks"]]
    glucose, pump = status["glucose"], status["pump"]
    yield from judge("cgm", glucose and reading_age(glucose["age_s"]), blocks)
    yield from judge(
        "pump", pump and f"It is {pump['state']}, with {pump['reservoir_u']:.1f} U left.", blocks
    )
    yield from judge("dosing", None, blocks)
    if (guard := status.get("low_guard")) and guard["state"] == "unable":
        yield warning("low_guard", guard["message"], "See docs/devices.md, or set `low_guard = false`.")


def _changed_since_start(settings: Settings, status: dict[str, Any]) -> Iterator[str]:
    # A journal or model that cannot be read is reported by its own check.
    with suppress(BadInput, Failure, OSError), closing(Journal(settings.journal)) as journal:
        started = journal.latest(Started)
        if started and _comparable(started.settings) != _comparable(to_plain(settings)):
            yield "settings"
    with suppress(BadInput, OSError):
        checksum = load_model(settings.model).checksum if settings.model.exists() else None
        if checksum != status["method"]["checksum"]:
            yield "model"
    if status["version"] != version("bolusd"):
        yield "version"


def _comparable(value: Any) -> Any:
    """One path can be spelt in many ways."""
    if isinstance(value, dict):
        return {key: _comparable(item) for key, item in value.items()}
    return os.path.realpath(value) if isinstance(value, str) and value.startswith("/") else value


def _reach_broker(host: str, port: int) -> Finding:
    """With no login: a second one with the daemon's credential would end the daemon's."""
    try:
        socket.create_connection((host, port), CONNECT_S).close()
    except OSError as error:
        found = f"{host}:{port} cannot be reached: {error.strerror or error}."
        return failed("broker", found, "Start the broker, and check the network, mqtt.host and mqtt.port.")
    return ok("broker", f"{host}:{port} is listening. The login is left to the daemon.")
