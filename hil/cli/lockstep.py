"""`bolusd-hil lockstep`."""

import argparse
import json
import logging
import sys
from contextlib import closing
from pathlib import Path

from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.settings import load_settings
from bolusd.hil.lockstep.lines import answer, read_lines
from bolusd.hil.lockstep.lockstep import Lockstep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, required=True, metavar="FILE", help="the settings; their devices are ignored")
    add("--history", type=Path, required=True, metavar="FILE", help="the clock starts at its last reading")


def run(args: argparse.Namespace) -> None:
    # Alarms are in each status, and a log on a pipe that nobody reads would stall the run.
    logging.basicConfig(handlers=[logging.NullHandler()])
    with closing(Lockstep(load_settings(args.config), read_history(args.history))) as lockstep:
        for line in read_lines(sys.stdin.buffer):
            print(json.dumps(answer(lockstep, line)), flush=True)
