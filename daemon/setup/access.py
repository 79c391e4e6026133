"""Whether the user who runs the doctor may use the files and ports that the daemon needs."""

import grp
import os
import pwd
import shlex
import stat
from collections.abc import Iterator
from pathlib import Path

from bolusd.daemon.settings import Settings
from bolusd.daemon.setup.finding import Finding, failed, ok, warning
from bolusd.daemon.setup.installed import DATA_FOLDER, HIDDEN_FROM_SERVICE, SOCKET, is_installed

CHECK = "permissions"
CONSOLES = Path("/sys/class/tty/console/active")


def wrong_user(settings: Settings) -> Finding | None:
    """For anyone but the daemon's user most checks would fail, and their mends would do harm."""
    folder = settings.journal.parent
    status = _status(folder)
    if status is None or status.st_uid in (0, os.geteuid()) or os.access(folder, os.W_OK):
        return None
    owner = _user(status.st_uid)
    found = f"The journal's folder is {owner}'s, and {_me()} cannot write there. Nothing else was checked."
    return failed(CHECK, found, f"Run this as the daemon's user, with `sudo -u {owner}` before it.")


def check_permissions(settings: Settings, config: Path) -> list[Finding]:
    findings = [*_writable(settings), *_readable(settings), *_guarded(settings, config)]
    if is_installed(config):
        findings += _within_sandbox(settings)
    return findings or [ok(CHECK, f"{_me()} can use every file, and no stranger can change one.")]


def check_port(device: str, port: Path) -> Finding:
    """Never opens it, as a daemon may be talking on it."""
    check = f"{device}_port"
    try:
        status = port.stat()
    except PermissionError:
        return failed(
            check, f"{_me()} may not look in the folder of {port}.", "Run this as the daemon's user."
        )
    except OSError:
        return failed(
            check,
            f"There is no {port}.",
            f"Plug the device in, or start the bench. If its name differs, see `ls -l /dev/serial/by-id` "
            f"and set {device}.port.",
        )
    if not stat.S_ISCHR(status.st_mode):
        return failed(check, f"{port} is not a serial port.", f"Set {device}.port to the device's port.")
    if not os.access(port, os.R_OK | os.W_OK):
        mend = f"Run this as the daemon's user. The port is for {_user(status.st_uid)} alone."
        if status.st_mode & stat.S_IRGRP and status.st_mode & stat.S_IWGRP:
            mend = f"Run `sudo adduser {_me()} {_group(status.st_gid)}`, and log in again."
        return failed(check, f"{_me()} may not open {port}.", mend)
    target = port.resolve()
    if os.access(CONSOLES, os.R_OK) and target.name in CONSOLES.read_text().split():
        found = f"{port} carries the system's console, which would garble every exchange."
        return failed(check, found, "Turn the serial console off, as docs/hardware.md describes.")
    return ok(check, str(port) if target == port else f"{port}, which is {target}")


def _writable(settings: Settings) -> Iterator[Finding]:
    folders = {settings.socket.parent: "socket", settings.journal.parent: "journal"}
    if settings.relearning:
        folders.setdefault(settings.model.parent, "model")
    for folder, key in folders.items():
        status = _status(folder)
        if status is None or not stat.S_ISDIR(status.st_mode):
            mend = f"Make it with `mkdir -p {_quoted(folder)}` as the daemon's user, or change `{key}`."
            yield failed(CHECK, f"{_me()} finds no folder {folder} for the {key}.", mend)
        elif not os.access(folder, os.W_OK | os.X_OK):
            mend = f"Run this as the daemon's user, or set `{key}` to a folder that is theirs."
            yield failed(CHECK, f"{_me()} cannot write in {folder}, which is {_user(status.st_uid)}'s.", mend)
        elif key == "journal" and os.geteuid() == 0 != status.st_uid:
            mend = f"Run this as the daemon's user: `sudo -u {_user(status.st_uid)} bolusd doctor`."
            yield warning(
                CHECK, "root may use any file, so nothing is known of the daemon's own access.", mend
            )
    if (status := _status(settings.socket)) and not stat.S_ISSOCK(status.st_mode):
        yield failed(CHECK, f"{settings.socket} is in the way of the socket.", "Set `socket` to a free name.")
    if os.access(settings.journal.parent, os.W_OK):
        for suffix in ("", "-journal", ".lock"):
            path = Path(f"{settings.journal}{suffix}")
            if _status(path) and not os.access(path, os.R_OK | os.W_OK):
                yield failed(CHECK, f"{_me()} cannot write {path}.", _hand_over(path))


def _readable(settings: Settings) -> Iterator[Finding]:
    for path in _read_files(settings):
        if _status(path) and not os.access(path, os.R_OK):
            yield failed(CHECK, f"{_me()} cannot read {path}.", _hand_over(path))


def _guarded(settings: Settings, config: Path) -> Iterator[Finding]:
    for path in (config, settings.model, settings.journal):
        if (status := _status(path)) and status.st_mode & stat.S_IWOTH:
            yield failed(CHECK, f"Anyone can change {path}.", f"Run `sudo chmod o-w {_quoted(path)}`.")
    for path in filter(None, (settings.mqtt.password_file, settings.mqtt.key_file) if settings.mqtt else ()):
        if (status := _status(path)) and status.st_mode & (stat.S_IRGRP | stat.S_IROTH):
            found = f"Others can read {path}, and could command the pump with it."
            yield warning(CHECK, found, _hand_over(path))


def _within_sandbox(settings: Settings) -> Iterator[Finding]:
    written = [settings.journal, settings.socket, *([settings.model] if settings.relearning else [])]
    for path in written:
        if not _is_under(path, (DATA_FOLDER, SOCKET.parent)):
            mend = f"Move it to {DATA_FOLDER}, or add its folder to ReadWritePaths= with `systemctl edit bolusd`."
            yield warning(CHECK, f"The service, as installed, cannot write {path}.", mend)
    for path in filter(None, (*_read_files(settings), settings.cgm.port, settings.pump.port)):
        if _is_under(path, HIDDEN_FROM_SERVICE):
            yield failed(CHECK, f"The service cannot see {path}.", f"Move it to {DATA_FOLDER}.")


def _read_files(settings: Settings) -> list[Path]:
    broker = settings.mqtt
    files = (broker.password_file, broker.ca_file, broker.cert_file, broker.key_file) if broker else ()
    return [settings.model, *filter(None, files)]


def _is_under(path: Path, folders: tuple[Path, ...]) -> bool:
    """By the folder that holds it, so that a link to a port counts where it lies."""
    return any(Path(os.path.realpath(path.parent)).is_relative_to(folder) for folder in folders)


def _hand_over(path: Path) -> str:
    return f"If the daemon runs as {_me()}: `sudo chown {_me()} {_quoted(path)} && sudo chmod 600 {_quoted(path)}`."


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError:
        return None


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))


def _me() -> str:
    return _user(os.geteuid())


def _user(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"


def _group(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)
