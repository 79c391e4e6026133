"""The real `bolusd` commands, as child processes."""

import json
import socket
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from bolusd.daemon.errors import Failure
from bolusd.hil.ports import HOST

BOLUSD = (sys.executable, "-m", "bolusd.daemon.cli")


class Program:
    """`bolusd COMMAND --config FILE`, whose log is beside that file. It ends with `stack`."""

    def __init__(self, stack: ExitStack, command: str, config: Path) -> None:
        self._words = [*BOLUSD, command, "--config", str(config)]
        self._log = config.with_name(f"{command}.log")
        self._process: subprocess.Popen[bytes] | None = None
        stack.callback(self.kill)

    @property
    def pid(self) -> int:
        return self._process.pid if self._process else 0

    def start(self) -> None:
        if self._process is None or self._process.poll() is not None:
            with self._log.open("ab") as log:
                self._process = subprocess.Popen(
                    self._words, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )

    def check(self) -> None:
        if self._process and self._process.poll() is not None:
            last_words = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise Failure(f"a program has stopped; see {self._log}. {last_words}")

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None


def add_user(config: Path, name: str, password: str) -> None:
    words = [*BOLUSD, "ward", "--add-user", name, "--config", str(config)]
    done = subprocess.run(words, input=password, capture_output=True, text=True)
    if done.returncode:
        raise Failure(done.stderr.strip().removeprefix("bolusd: "))


def write_ward_settings(path: Path, tables: Mapping[str, Mapping[str, object]]) -> None:
    lines = []
    for name, table in tables.items():
        pairs = ((key, value) for key, value in table.items() if value is not None)
        lines += [
            f"[{name}]",
            *(f"{k} = {json.dumps(v, default=str, ensure_ascii=False)}" for k, v in pairs),
            "",
        ]
    path.write_text("\n".join(lines), encoding="utf-8")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
