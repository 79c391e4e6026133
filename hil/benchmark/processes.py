"""The product's programs as processes, started as an installed copy would be."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure

BOLUSD = ("-m", "bolusd.daemon.cli")
PATIENCE_S = 300.0
STOP_S = 30.0


class Process:
    def __init__(self, popen: subprocess.Popen[str], log: Path) -> None:
        self.pid, self._popen, self._log = popen.pid, popen, log

    def tell(self, line: str) -> None:
        try:
            print(line, file=self._popen.stdin, flush=True)
        except BrokenPipeError:
            raise self.failure() from None

    def hear(self) -> str:
        if self._popen.stdout is None or not (line := self._popen.stdout.readline()):
            raise self.failure()
        return line

    def wait_for_status(self, socket: Path, ready: bool) -> None:
        """Until this daemon answers, or until it could take a meal too."""
        deadline_s = time.monotonic() + PATIENCE_S
        while self._popen.poll() is None and time.monotonic() < deadline_s:
            with suppress(Failure):
                if ask(socket, "status")["ready"] or not ready:
                    return
            time.sleep(0.2 if ready else 0.01)
        raise self.failure()

    def failure(self) -> Failure:
        last_words = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return Failure(f"the benchmark's {self._log.stem} failed: {last_words or 'it gave no reason'}")


@contextmanager
def running(log: Path, *words: object, python: Path | str = sys.executable) -> Iterator[Process]:
    with log.open("w") as errors:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
        popen = subprocess.Popen([python, *map(str, words)], text=True, **pipes)
    try:
        yield Process(popen, log)
    finally:
        popen.terminate()
        with suppress(subprocess.TimeoutExpired):
            popen.communicate(timeout=STOP_S)
        popen.kill()
        popen.wait()


def run_cpu_ms(*words: object, python: Path | str = sys.executable) -> float:
    """The CPU time of one whole run of Python."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [str(python), *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise Failure(f"{' '.join(command)} failed: {done.stderr.strip()}")
    return 1000 * (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def cache_bytecode(folder: Path) -> None:
    """Give child processes a cache, as pip gives an installed copy, even where the user's settings forbid one."""
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder)
