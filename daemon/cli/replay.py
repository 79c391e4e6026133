"""`bolusd replay`."""

import argparse
from contextlib import closing
from pathlib import Path

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.cli.common import add_config, add_json, show
from bolusd.daemon.errors import Failure
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import load_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--journal", type=Path, metavar="FILE", help="a journal to read, with no need of settings"
    )
    parser.add_argument(
        "--earlier-hash", metavar="HASH", help="a last hash noted earlier, which must still be there"
    )
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    with closing(Journal(args.journal or load_settings(args.config).journal)) as journal:
        result = replay(journal, args.earlier_hash)
    lines = [f"Entry {difference.entry}: {difference.message}" for difference in result.differences]
    show(args, to_plain(result), "\n".join([*lines, result.summary()]))
    if result.differences:
        raise Failure("the journal does not replay as it was written")
