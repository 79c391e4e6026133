"""Calls a researcher's function in a child process, so that nothing it does can stop or stall the caller."""

import json
import os
import select
import subprocess
import sys
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from bolusd.daemon.dosing.own.method import Answer
from bolusd.daemon.dosing.own.record import Record
from bolusd.daemon.errors import BadInput
from bolusd.daemon.method_address import starting_at
from bolusd.daemon.plain import to_plain

CALL_WITHIN_S = 5
LOAD_WITHIN_S = 20


class _Failed(Exception):
    """The message is a clause that starts with "it"."""


class Function:
    """Raises BadInput if the function cannot be loaded."""

    def __init__(self, address: str) -> None:
        self.address = address
        source, _, name = starting_at(Path.cwd(), address).rpartition(":")
        if source.endswith(".py") and not Path(source).is_file():
            raise BadInput(f"the method cannot be loaded, as there is no file {source}.")
        self._arguments = [source, name, str(2 * LOAD_WITHIN_S)]
        try:
            self.checksum = self._start()
        except _Failed as failure:
            raise BadInput(f"the method {address} cannot be loaded: {failure}.") from None

    def __call__(self, record: Record) -> Answer:
        """After a hang or an exit, the next call loads the function afresh."""
        try:
            if self._child.poll() is not None and self._start() != self.checksum:
                self.close()
                raise _Failed("its source has changed since start-up")
            return Answer(self._exchange(json.dumps(to_plain(record)) + "\n", CALL_WITHIN_S, "units"))
        except _Failed as failure:
            return Answer(failure=str(failure))

    def close(self) -> None:
        self._finalise()

    def _start(self) -> str:
        command = [sys.executable, "-P", "-m", f"{__package__}.child", *self._arguments]
        try:
            # In a session of its own, so that Ctrl-C reaches the parent alone.
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, start_new_session=True
            )
        except OSError as error:
            raise _Failed(f"its process could not start ({error.strerror})") from None
        self._finalise = weakref.finalize(self, _end, self._child)
        try:
            return str(self._exchange("", LOAD_WITHIN_S, "checksum"))
        except _Failed:
            self.close()
            raise

    def _exchange(self, question: str, within_s: float, key: str) -> Any:
        assert self._child.stdin and self._child.stdout
        to_child, from_child = self._child.stdin.fileno(), self._child.stdout.fileno()
        os.set_blocking(to_child, False)
        unsent, line, deadline_s = question.encode(), b"", time.monotonic() + within_s
        try:
            while not line.endswith(b"\n"):
                left_s = max(deadline_s - time.monotonic(), 0)
                readable, writable, _ = select.select([from_child], [to_child] if unsent else [], [], left_s)
                if writable:
                    unsent = unsent[os.write(to_child, unsent) :]
                elif not readable:
                    raise TimeoutError
                elif part := os.read(from_child, 4096):
                    line += part
                else:
                    raise BrokenPipeError
            reply = json.loads(line)
        except (OSError, ValueError) as error:
            self.close()
            hung = isinstance(error, TimeoutError)
            raise _Failed(f"it took over {within_s:g} s" if hung else "its process ended") from None
        if key not in reply:
            raise _Failed("".join(c if c.isprintable() else " " for c in reply["error"]))
        return reply[key]


def _end(child: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), child:
        child.kill()
