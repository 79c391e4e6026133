import json
import os
import pty
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import parse_settings
from bolusd.daemon.web.users import is_password, read_users
from tests.daemon.loop.rig import SETTINGS
from tests.daemon.web.site import PASSWORD
from tests.support import bolusd

FIXTURE = Path(__file__).parents[2] / "fixtures" / "web-users-1.json"


def settings_text(web=""):
    return SETTINGS.format(mode="confirm", extra=f"[web]\n{web}")


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "bolusd.toml").write_text(settings_text())
    return path


def test_listens_on_loopback_unless_told_otherwise(config):
    assert parse_settings(settings_text(), config).web.host == "127.0.0.1"


@pytest.mark.parametrize(
    "line", ['host = ""', 'host = "pi"', "port = 0", "port = 65536", 'allowed_hosts = ["*"]']
)
def test_a_bad_setting_is_named(config, line):
    with pytest.raises(BadInput, match=f"web.{line.split()[0]} must"):
        parse_settings(settings_text(line), config)


def test_users_are_added_changed_and_removed(config):
    path = config.parent / "web-users.json"
    config.chmod(0o644)
    for name, line in (("Anna", "first password\n"), ("ben", PASSWORD), ("anna", f"\ufeff{PASSWORD}\r\n")):
        assert bolusd("web", "--add-user", name, "--config", config, input=line).returncode == 0
    users = read_users(path)
    assert is_password(PASSWORD, users["anna"].password_hash)
    assert not is_password("first password", users["anna"].password_hash)
    assert users["anna"] != users["ben"] and PASSWORD not in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o640
    assert main(["web", "--remove-user", "ben", "--config", str(config)]) == 0
    assert main(["web", "--remove-user", "ben", "--config", str(config)]) == 2
    assert list(read_users(path)) == ["anna"]


@pytest.mark.parametrize(("name", "password"), [("anna", ""), ("anna", "short"), ("<b>", PASSWORD)])
def test_a_bad_name_or_password_writes_nothing(config, name, password):
    assert bolusd("web", "--add-user", name, "--config", config, input=password).returncode == 2
    assert list(config.parent.iterdir()) == [config]


@pytest.mark.parametrize(("again", "status"), [(PASSWORD, 0), ("something else", 2)])
def test_a_terminal_asks_twice_and_shows_no_password(config, again, status):
    master, slave = pty.openpty()
    command = [sys.executable, "-m", "bolusd.daemon.cli", "web", "--add-user", "anna", "--config", config]
    with subprocess.Popen(command, stdin=slave, stderr=slave, start_new_session=True) as process:
        os.close(slave)
        screen = b""
        for prompt, answer in ((b"for anna: ", PASSWORD), (b"again: ", again)):
            while prompt not in screen:
                screen += os.read(master, 1000)
            os.write(master, answer.encode() + b"\n")
    os.close(master)
    assert process.returncode == status and PASSWORD.encode() not in screen


def test_format_1_is_read_and_a_damaged_or_later_file_is_refused(tmp_path):
    assert is_password(PASSWORD, read_users(FIXTURE)["anna"].password_hash)
    good, path = FIXTURE.read_text(), tmp_path / "users"
    for text in (
        "",
        "[]",
        good[:80],
        good.replace('"format": 1', '"format": 3'),
        good.replace("scrypt", "x"),
    ):
        path.write_text(text)
        with pytest.raises(BadInput, match="not a users file"):
            read_users(path)


def test_format_2_is_read():
    users = read_users(FIXTURE.with_name("web-users-2.json"))
    assert {name: user.may_act for name, user in users.items()} == {"anna": True, "vera": False}
    assert is_password(PASSWORD, users["vera"].password_hash)


def test_a_look_only_login_moves_the_file_to_format_2_and_stays_look_only(config, monkeypatch):
    def add_vera(*flags):
        assert main(["web", "--add-user", "vera", *flags, "--config", str(config)]) == 0
        assert read_users(path)["anna"] == read_users(FIXTURE)["anna"]
        stored = json.loads(path.read_text())
        return stored["format"], list(stored["users"]), read_users(path)["vera"].may_act

    path = Path(shutil.copy(FIXTURE, config.parent / "web-users.json"))
    monkeypatch.setattr("bolusd.daemon.cli.logins._password", lambda _: PASSWORD)
    # A release that knows only format 1 refuses any other, and gives every right to all under "users".
    assert add_vera("--look-only") == add_vera() == (2, ["anna"], False)
    assert add_vera("--may-act") == (1, ["anna", "vera"], True)
    assert main(["web", "--look-only", "--config", str(config)]) == 2


def test_there_is_no_default_user(config, capsys):
    assert main(["web", "--config", str(config)]) == 2
    assert "--add-user" in capsys.readouterr().err


def test_a_port_in_use_is_one_message(config):
    shutil.copy(FIXTURE, config.parent / "web-users.json")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config.write_text(settings_text(f"port = {taken.getsockname()[1]}"))
        result = bolusd("web", "--config", config)
    assert result.returncode == 1 and "web.port" in result.stderr and result.stderr.count("\n") == 1


def test_a_missing_extra_is_named(config, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "flask", None)
    assert main(["web", "--config", str(config)]) == 1
    assert "`web` extra" in capsys.readouterr().err


def test_imports_no_numpy_and_no_journal():
    check = "import sys, bolusd.daemon.web.server, bolusd.daemon.web.app; "
    check += "print({'numpy', 'sqlite3', 'serial'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
