"""A command's own words, turned into the request that the command would send to the daemon."""

import argparse
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from bolusd.daemon.cli import COMMANDS
from bolusd.daemon.cli.dispatch import parser_of
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.requests import Request
from bolusd.daemon.plain import from_plain


def request_of(words: Sequence[str], by: str) -> Request:
    """Raises BadInput where the command would exit with 2."""
    if not words or words[0] not in COMMANDS:
        raise BadInput("the first word must be a command of bolusd, such as meal")
    if "--help" in words or "-h" in words:
        raise BadInput(f"there is no help here; see `bolusd {words[0]} --help`")
    module = import_module(COMMANDS[words[0]].module)
    if not hasattr(module, "request"):
        raise BadInput(f"`bolusd {words[0]}` does not talk to the daemon, so it cannot be run here")
    try:
        return from_plain(Request, {**module.request(_parser(words[0]).parse_args(words[1:])), "by": by})
    except ValueError as error:
        raise BadInput(str(error)) from None


@cache
def _parser(name: str) -> argparse.ArgumentParser:
    return parser_of("bolusd", name, COMMANDS[name], add_help=False)
