"""Arguments and output that the daemon's commands share."""

import argparse
import json
import math
import re
from pathlib import Path
from typing import Any

DEFAULT_CONFIG = Path("/etc/bolusd/bolusd.toml")


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        default=DEFAULT_CONFIG,
        metavar="FILE",
        help=f"the settings (default {DEFAULT_CONFIG})",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON value")


def amount(text: str) -> float:
    """Plain digits only: Python would also read 1_5 as 15, and 1e2 is more likely a slip than 100."""
    if not re.fullmatch(r"[0-9]+([.,][0-9]{0,2}|\.[0-9]+)?|\.[0-9]+", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount; write it like 45 or 2.5")
    if not math.isfinite(value := float(text.replace(",", "."))):
        raise argparse.ArgumentTypeError("that amount is too large")
    return value


def show(args: argparse.Namespace, result: dict[str, Any], text: str) -> None:
    print(json.dumps(result) if args.json else text)
