"""`bolusd web`."""

import argparse
import logging

from bolusd.daemon.cli.common import add_config
from bolusd.daemon.cli.logins import add_user_arguments, change_users
from bolusd.daemon.settings import load_settings
from bolusd.drivers.clock import SystemClock


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_user_arguments(parser)
    add_config(parser)


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    users_path = args.config.absolute().parent / settings.web.users
    if change_users(args, users_path):
        return
    from bolusd.daemon.web.app import create_app
    from bolusd.daemon.web.server import serve

    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    serve(create_app(settings, users_path, SystemClock()), settings.web)
