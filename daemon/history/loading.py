"""What `train` and `advise` call to take histories and exports alike."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.history.records import History


def add_import_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--timezone", metavar="ZONE", help="where the devices were, such as Europe/Paris")


def load_history(paths: Sequence[Path], args: argparse.Namespace) -> History:
    (path,) = paths
    return read_history(path)
