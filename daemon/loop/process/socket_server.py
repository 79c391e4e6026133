"""The control socket, which only the daemon's user and group can open."""

import json
import os
import pwd
import socket
import socketserver
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bolusd.daemon.client import socket_address
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.requests import Request
from bolusd.daemon.plain import from_plain

MAX_REQUEST_BYTES = 8192
SPEAK_WITHIN_S = 5.0
# It talks to services on the internet, so it must not be able to dose or to silence an alarm.
NOTIFIER_USER, NOTIFIER_COMMANDS = "bolusd-notify", ("status", "notifier")

Answer = Callable[[Request], dict[str, Any]]


class _Server(socketserver.ThreadingUnixStreamServer):
    request_queue_size = 64
    answer: Answer


class _Handler(socketserver.StreamRequestHandler):
    server: _Server
    timeout = SPEAK_WITHIN_S

    def handle(self) -> None:
        with suppress(OSError):  # the client has gone
            try:
                reply = {"result": self.server.answer(self._request())}
            except (BadInput, Failure) as error:
                self._send({"error": str(error), "bad_input": isinstance(error, BadInput)})
            else:
                self._send(reply)

    def _request(self) -> Request:
        line = self.rfile.readline(MAX_REQUEST_BYTES)
        try:
            if not line.endswith(b"\n"):
                raise ValueError(f"a request is one line of JSON, of at most {MAX_REQUEST_BYTES} bytes")
            request = from_plain(Request, json.loads(line))
            # The kernel vouches for the user; a name given by the client is only added to it.
            user = _peer_user(self.connection)
            if user == NOTIFIER_USER and request.command not in NOTIFIER_COMMANDS:
                raise Failure(f"the user {user} may only read the status")
            return replace(request, by=f"{request.by} via {user}" if request.by else user)
        except (ValueError, RecursionError) as error:
            raise BadInput(str(error)) from None

    def _send(self, reply: dict[str, Any]) -> None:
        self.wfile.write(json.dumps(reply).encode() + b"\n")


@contextmanager
def serve(path: Path, answer: Answer) -> Iterator[None]:
    """Call before any other thread starts: it briefly changes the umask."""
    server = _bind(path)
    server.answer = answer
    threading.Thread(target=server.serve_forever, name="control", daemon=True).start()
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        server.shutdown()
        server.server_close()


def _bind(path: Path) -> _Server:
    umask = os.umask(0o117)
    try:
        with socket_address(path) as address, socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(address) == 0:
                raise Failure(f"another daemon is listening at {path}")
            if path.is_socket():
                path.unlink()
            return _Server(address, _Handler)
    except OSError as error:
        raise Failure(f"cannot make the control socket {path}: {error.strerror or error}") from None
    finally:
        os.umask(umask)


def _peer_user(connection: socket.socket) -> str:
    _, uid, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"
