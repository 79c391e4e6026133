"""A real mosquitto on loopback, run with the example configuration, access list and certificates that users get."""

import os
import re
import secrets
import shutil
import subprocess
import time
from importlib import resources
from pathlib import Path
from typing import Self

from bolusd.daemon.errors import Failure
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.ports import HOST, free_ports

EXAMPLE_FOLDER = "/etc/mosquitto/bolusd"
START_S = 30.0


class Broker:
    """Keeps its certificate, passwords and log in `folder`. Its users are those of the access list."""

    def __init__(self, folder: Path, *, ends_at_ctrl_c: bool = False, rigs: int = 2) -> None:
        """Unless it `ends_at_ctrl_c`, its owner must survive that to stop it."""
        self._ends_at_ctrl_c, self._rigs = ends_at_ctrl_c, rigs
        self.folder = folder.resolve()
        self.port = 0  # chosen at the first start, then kept
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def settings(self, role: str, rig: str = "rig1") -> BrokerSettings:
        """For the `daemon`, `pump`, `cgm`, `carer` or `viewer` of `rig1`, `rig2` and so on, or for the `ward`."""
        user = role if role == "ward" else f"{rig}-{role}"
        password_file, ca_file = self.folder / f"{user}.password", self.folder / "ca.crt"
        return BrokerSettings(HOST, rig, self.port, user, password_file, ca_file)

    def start(self) -> None:
        if self._process is not None:
            return
        program = _program("mosquitto", "mosquitto")
        if not self.port:
            self._write_files()
        log = self.folder / "mosquitto.log"
        with log.open("wb") as output:
            self._process = process = subprocess.Popen(
                [program, "-c", "mosquitto.conf"],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=not self._ends_at_ctrl_c,
            )
        deadline_s = time.monotonic() + START_S
        while " running" not in (said := log.read_text(errors="replace")):
            if process.poll() is not None or time.monotonic() > deadline_s:
                self.stop()
                raise Failure(f"mosquitto did not start; see {log}. {said.strip().rpartition(chr(10))[2]}")
            time.sleep(0.002)

    def stop(self) -> None:
        """As a power cut would: no goodbye, and retained messages are lost."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self) -> None:
        self.stop()
        self.start()

    def _write_files(self) -> None:
        example = resources.files("bolusd.systemd") / "mosquitto"
        access_list = (example / "acl").read_text()
        last_rig = access_list[access_list.index("\nuser rig2-") :]
        access_list += "".join(last_rig.replace("rig2", f"rig{n}") for n in range(3, self._rigs + 1))
        self.folder.mkdir(parents=True, exist_ok=True)
        self._write("acl", access_list)
        passwords = {user: secrets.token_hex(16) for user in re.findall(r"(?m)^user (\S+)", access_list)}
        for user, password in passwords.items():
            self._write(f"{user}.password", f"{password}\n")
        self._write("passwords", "".join(f"{user}:{password}\n" for user, password in passwords.items()))
        self._run(_program("mosquitto_passwd", "mosquitto"), "-U", "passwords")
        _program("openssl", "openssl")
        self._write("certificates.sh", (example / "certificates.sh").read_text())
        self._run("sh", "certificates.sh", HOST)
        (self.port,) = free_ports(1)
        text = (example / "bolusd.conf").read_text().replace(EXAMPLE_FOLDER, ".")
        text = re.sub(r"(?m)^listener .*", f"listener {self.port} {HOST}", text)
        # Started as root, mosquitto would become a user that cannot read this folder.
        self._write("mosquitto.conf", text + ("user root\n" if os.geteuid() == 0 else ""))

    def _write(self, name: str, text: str) -> None:
        (self.folder / name).touch(mode=0o600)
        (self.folder / name).write_text(text)

    def _run(self, *words: str) -> None:
        done = subprocess.run(words, cwd=self.folder, capture_output=True, text=True)
        if done.returncode:
            raise Failure(f"{' '.join(words)} failed in {self.folder}: {done.stderr.strip()}")


def _program(name: str, package: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        raise Failure(f"the MQTT bench needs {name}: install it with `sudo apt-get install {package}`")
    return path
