"""`bolusd web`."""

import argparse
import getpass
import logging
import sys
from importlib.util import find_spec
from pathlib import Path

from bolusd.daemon.cli.common import add_config
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.settings import load_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    change = parser.add_mutually_exclusive_group()
    change.add_argument(
        "--add-user",
        metavar="NAME",
        help="add a user or set a new password, and exit; asks for the password, or reads a line of standard input",
    )
    change.add_argument("--remove-user", metavar="NAME", help="remove a user, and exit")
    add_config(parser)


def run(args: argparse.Namespace) -> None:
    if not (find_spec("flask") and find_spec("waitress")):
        raise Failure('the page needs the `web` extra. In the source folder, run: pip install ".[web]"')
    from bolusd.daemon.web import server, users

    settings = load_settings(args.config)
    path: Path = args.config.absolute().parent / settings.web.users
    known = users.read_users(path) if path.exists() else {}
    if args.add_user is not None:
        users.check_name(name := users.plain_name(args.add_user))
        hashed = users.hash_password(_password(name))
        known = users.read_users(path) if path.exists() else {}  # the prompt may have stood for long
        users.write_users(path, {**known, name: hashed}, args.config)
        print(f"{name} has a new password." if name in known else f"Added {name} to {path}.")
    elif args.remove_user is not None:
        if known.pop(name := users.plain_name(args.remove_user), None) is None:
            raise BadInput(f"there is no user {name!r} in {path}")
        users.write_users(path, known, args.config)
        print(f"Removed {name}.")
    elif not known:
        raise BadInput(f"{path} has no user yet. Add one with `bolusd web --add-user NAME`.")
    else:
        logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
        server.serve(settings, path)


def _password(name: str) -> str:
    if not sys.stdin.isatty():
        return sys.stdin.buffer.readline(4096).decode("utf-8-sig", "surrogateescape").rstrip("\r\n")
    try:
        password = getpass.getpass(f"Password for {name}: ")
        if password != getpass.getpass("The same again: "):
            raise BadInput("the two passwords differ, so nothing was changed")
    except EOFError:
        raise BadInput("no password was given, so nothing was changed") from None
    return password
