"""Runs one command of a program, importing that command's module and no other."""

import argparse
import io
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import NamedTuple, NoReturn

from bolusd.daemon.errors import BadInput, Failure


class Command(NamedTuple):
    """`module` has `add_arguments(parser)` and `run(args)`; `args.command` is the command's name.

    A command that talks to the daemon also has `request(args)`: all that it sends, as plain values.
    """

    module: str
    summary: str
    example: str


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message}. See `{self.prog} --help`.")


def dispatch(program: str, about: str, commands: Mapping[str, Command], argv: Sequence[str] | None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # Our matrices are small: more BLAS threads only cost memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A study code that this terminal cannot show must not hide that a dose was sent.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if not words or words[0] not in commands:
            _explain(program, about, commands, words)
        command = commands[words[0]]
        args = parser_of(program, words[0], command).parse_args(words[1:])
        import_module(command.module).run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (BadInput, Failure, OSError) as error:
        print(f"{program}: {error}", file=sys.stderr)
        return 2 if isinstance(error, BadInput) else 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 1
    return 0


def parser_of(program: str, name: str, command: Command, *, add_help: bool = True) -> argparse.ArgumentParser:
    """It raises BadInput for bad usage. Without `add_help` it neither prints nor exits."""
    parser = _Parser(
        prog=f"{program} {name}",
        description=command.summary,
        epilog=f"example:\n  {command.example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=add_help,
    )
    parser.set_defaults(command=name)
    import_module(command.module).add_arguments(parser)
    return parser


def _explain(program: str, about: str, commands: Mapping[str, Command], words: Sequence[str]) -> NoReturn:
    """Print the help, the version or a usage error."""
    from importlib.metadata import version

    parser = _Parser(prog=program, description=about, epilog=f"`{program} COMMAND --help` gives an example.")
    parser.add_argument("--version", action="version", version=f"{program} {version('bolusd')}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, command in commands.items():
        subparsers.add_parser(name, help=command.summary)
    parser.parse_args(words)
    parser.error("the command must come first")
