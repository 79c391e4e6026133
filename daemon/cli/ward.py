"""`bolusd ward`."""

import argparse
import logging
from pathlib import Path

from bolusd.daemon.cli.logins import add_user_arguments, change_users
from bolusd.daemon.errors import BadInput
from bolusd.daemon.notifier.receivers import read_receivers
from bolusd.daemon.notifier.service import send_test
from bolusd.daemon.ward.settings import DEFAULT_CONFIG, load_ward_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_user_arguments(parser)
    add = parser.add_argument
    add("--test", action="store_true", help="send one message to every URL of [notify], and exit")
    add(
        "--config",
        type=Path,
        default=DEFAULT_CONFIG,
        metavar="FILE",
        help=f"the ward's settings (default {DEFAULT_CONFIG})",
    )


def run(args: argparse.Namespace) -> None:
    settings = load_ward_settings(args.config)
    users_path = args.config.absolute().parent / settings.web.users
    if args.test:
        if args.add_user is not None or args.remove_user is not None:
            raise BadInput("--test does not go with --add-user or --remove-user")
        if settings.notify is None:
            raise BadInput(f"{args.config} has no [notify] table, so there is nobody to send a message to")
        send_test(read_receivers(settings.notify.urls_file), "The ward")
    elif not change_users(args, users_path, right="acknowledge the ward's own alarms"):
        from bolusd.daemon.ward.service import run_ward

        receivers = read_receivers(settings.notify.urls_file) if settings.notify else []
        logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
        run_ward(settings, users_path, receivers)
