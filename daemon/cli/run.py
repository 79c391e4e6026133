"""`bolusd run`."""

import argparse
import logging
import os
from functools import partial

from bolusd.daemon.cli.common import add_config
from bolusd.daemon.settings import load_settings
from bolusd.daemon.units import in_unit

SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


class _JournaldFormatter(logging.Formatter):
    """journald adds the time, and reads a line's priority from its prefix."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{SYSLOG_PRIORITY.get(record.levelno, 3)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


def _put_in_unit(unit: str, record: logging.LogRecord) -> bool:
    record.msg, record.args = in_unit(record.getMessage(), unit), None
    return True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> None:
    from bolusd.daemon.loop.process.service import run_daemon

    settings = load_settings(args.config)
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JournaldFormatter() if "JOURNAL_STREAM" in os.environ else plain)
    handler.addFilter(partial(_put_in_unit, settings.units))
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    run_daemon(settings, args.config)
