"""The users file: each name with a salted scrypt hash of its password, and whether it may act or only look."""

import json
import os
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from werkzeug.security import check_password_hash, generate_password_hash

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import read_text, write_text
from bolusd.daemon.plain import from_plain

FORMAT_VERSION = 2
MAX_BYTES = 100_000
MIN_PASSWORD, MAX_PASSWORD = 10, 200
METHOD = "scrypt:32768:8:1"


@dataclass(frozen=True, slots=True)
class User:
    password_hash: str
    may_act: bool = True


# Matches no password, and takes as long to try as a real hash.
NOBODY = User(f"{METHOD}$nobody${'0' * 128}", may_act=False)


@dataclass(frozen=True, slots=True)
class _UsersFile:
    format: int
    users: dict[str, str]
    look_only: dict[str, str] = field(default_factory=dict)  # since format 2

    def __post_init__(self) -> None:
        if not 1 <= self.format <= FORMAT_VERSION:
            raise ValueError(f"format must be 1 to {FORMAT_VERSION}; a later one needs a newer bolusd")
        for name, hashed in (*self.users.items(), *self.look_only.items()):
            if not re.fullmatch(rf"{METHOD}\$[A-Za-z0-9]+\$[0-9a-f]{{128}}", hashed):
                raise ValueError(f"the entry of {name!r} is not a password hash")


def read_users(path: Path) -> dict[str, User]:
    """A name that is in both lists can only look."""
    try:
        stored = from_plain(_UsersFile, json.loads(read_text(path, MAX_BYTES)))
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is not a users file ({error}). Remove it and add the users again.") from None
    return {
        **{name: User(hashed) for name, hashed in stored.users.items()},
        **{name: User(hashed, may_act=False) for name, hashed in stored.look_only.items()},
    }


def write_users(path: Path, users: dict[str, User], settings_path: Path) -> None:
    """A new file is owned like the settings, so that the page's own user can read what root wrote."""
    like = (path if path.exists() else settings_path).stat()
    # Format 1 for as long as it can say everything, so that going back a release keeps the logins.
    stored = {"format": 1, "users": {name: u.password_hash for name, u in users.items() if u.may_act}}
    if look_only := {name: u.password_hash for name, u in users.items() if not u.may_act}:
        stored |= {"format": FORMAT_VERSION, "look_only": look_only}
    write_text(path, [json.dumps(stored, indent=2), "\n"])
    with suppress(PermissionError):  # it then stays its writer's
        os.chown(path, like.st_uid if os.geteuid() == 0 else -1, like.st_gid)
        path.chmod(0o600 | like.st_mode & 0o040)


def plain_name(typed: str) -> str:
    """Phones add a capital letter and a space."""
    return unicodedata.normalize("NFKC", typed).strip().lower()


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.@-]{0,39}", name):
        raise BadInput(f"a user's name is 1 to 40 letters, digits or . _ - @, not {name!r}")


def hash_password(password: str) -> str:
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD or not password.isprintable():
        raise BadInput(f"a password is {MIN_PASSWORD} to {MAX_PASSWORD} printable characters")
    return generate_password_hash(unicodedata.normalize("NFKC", password), METHOD)


def is_password(password: str, hashed: str) -> bool:
    return check_password_hash(hashed, unicodedata.normalize("NFKC", password))
