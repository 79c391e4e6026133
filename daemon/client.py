"""Asks the running daemon through its control socket: one line of JSON each way."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bolusd.daemon.errors import BadInput, Failure

DEFAULT_CONFIG = Path("/etc/bolusd/bolusd.toml")
# Several reads of a silent pump may stand between a request and its answer.
ANSWER_S = 600.0
VIEW_ANSWER_S = 10.0
# These can only forbid a dose, so one that is waiting stops a command that has not yet left.
INTERRUPTING = frozenset({"pause", "cancel", "log"})


def ask(socket_path: Path, command: str, **arguments: object) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(VIEW_ANSWER_S if command in ("status", "recent", "sync") else ANSWER_S)
        try:
            with socket_address(socket_path) as address:
                connection.connect(address)
        except PermissionError:
            raise Failure(
                f"only the daemon's user and group may use {socket_path}; join that group"
            ) from None
        except OSError:
            raise Failure(
                f"the daemon is not running at {socket_path}; start it with `bolusd run`, or through systemd"
            ) from None
        try:
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with connection.makefile("rb") as stream:
                reply = json.loads(stream.readline())
        except (OSError, ValueError):
            raise Failure(
                "the daemon did not answer, and may have acted. See `bolusd status` first."
            ) from None
    if "error" in reply:
        raise (BadInput if reply["bad_input"] else Failure)(reply["error"])
    result: dict[str, Any] = reply["result"]
    return result


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A name for the socket that fits Linux's 107 bytes, however deep its folder."""
    if len(os.fsencode(path)) <= 100:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
