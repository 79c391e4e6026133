"""`bolusd notify`."""

import argparse
import logging

from bolusd.daemon.cli.common import add_config
from bolusd.daemon.errors import BadInput
from bolusd.daemon.notifier.lookout import rig_name
from bolusd.daemon.notifier.receivers import read_receivers
from bolusd.daemon.notifier.service import run_notifier, send_test
from bolusd.daemon.settings import load_settings
from bolusd.safety.records import MINUTE_S


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--test", action="store_true", help="send one message to every URL, and exit")
    add_config(parser)


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    if settings.notify is None:
        raise BadInput(
            f"{args.config} has no [notify] table. Add one, whose urls_file names a file with one URL a line."
        )
    receivers = read_receivers(settings.notify.urls_file)
    if args.test:
        send_test(receivers, rig_name(settings))
    else:
        logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
        run_notifier(settings, receivers, settings.notify.repeat_min * MINUTE_S)
