"""The flags that add and remove a page's users."""

import argparse
import getpass
import sys
from importlib.util import find_spec
from pathlib import Path

from bolusd.daemon.errors import BadInput, Failure


def add_user_arguments(parser: argparse.ArgumentParser) -> None:
    change = parser.add_mutually_exclusive_group()
    change.add_argument(
        "--add-user",
        metavar="NAME",
        help="add a user or set a new password, and exit; asks for the password, or reads a line of standard input",
    )
    change.add_argument("--remove-user", metavar="NAME", help="remove a user, and exit")
    rights = parser.add_mutually_exclusive_group()
    rights.add_argument(
        "--look-only",
        dest="may_act",
        action="store_const",
        const=False,
        help="with --add-user: this login can see the page and change nothing",
    )
    rights.add_argument(
        "--may-act",
        action="store_const",
        const=True,
        help="with --add-user: give a login that could only look every right, as a new one has",
    )


def change_users(args: argparse.Namespace, path: Path, right: str = "give insulin") -> bool:
    """Does what the flags ask. False if they ask nothing, and the page can then be served."""
    if not (find_spec("flask") and find_spec("waitress")):
        raise Failure('the page needs the `web` extra. In the source folder, run: pip install ".[web]"')
    from bolusd.daemon.web import users

    known = users.read_users(path) if path.exists() else {}
    if args.add_user is not None:
        users.check_name(name := users.plain_name(args.add_user))
        hashed = users.hash_password(_password(name))
        known = users.read_users(path) if path.exists() else {}  # the prompt may have stood for long
        # A new password alone must not widen anyone's rights.
        may_act = (name not in known or known[name].may_act) if args.may_act is None else args.may_act
        users.write_users(path, {**known, name: users.User(hashed, may_act)}, args.config)
        done = f"{name} has a new password." if name in known else f"Added {name} to {path}."
        print(done, f"This login can {right if may_act else 'only look'}.")
    elif args.may_act is not None:
        raise BadInput("--look-only and --may-act go with --add-user NAME")
    elif args.remove_user is not None:
        if known.pop(name := users.plain_name(args.remove_user), None) is None:
            raise BadInput(f"there is no user {name!r} in {path}")
        users.write_users(path, known, args.config)
        print(f"Removed {name}.")
    elif not known:
        raise BadInput(f"{path} has no user yet. Add one with `bolusd {args.command} --add-user NAME`.")
    return args.add_user is not None or args.remove_user is not None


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
