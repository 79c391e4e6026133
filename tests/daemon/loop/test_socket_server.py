import pytest

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure
from bolusd.daemon.loop.process import socket_server


def test_the_notifiers_user_can_only_look(tmp_path, monkeypatch):
    monkeypatch.setattr(socket_server, "_peer_user", lambda connection: "bolusd-notify")
    path, heard = tmp_path / "socket", []
    with socket_server.serve(path, lambda request: heard.append(request.command) or {}):
        for command in ("status", "meal", "confirm", "acknowledge", "resume", "notifier"):
            if command in ("status", "notifier"):
                ask(path, command)
            else:
                with pytest.raises(Failure, match="may only read"):
                    ask(path, command, id="a", by="root")
    assert heard == ["status", "notifier"]
