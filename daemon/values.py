"""Checked types for what people type: in flags, on the page and at `init`."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime


def amount(text: str) -> float:
    """Plain digits only: Python would also read 1_5 as 15, and 1e2 is more likely a slip than 100."""
    if not re.fullmatch(r"[0-9]+([.,][0-9]{0,2}|\.[0-9]+)?|\.[0-9]+", text.strip()):
        raise ArgumentTypeError(f"{text!r} is not an amount; write it like 45 or 2.5")
    if not math.isfinite(value := float(text.replace(",", "."))):
        raise ArgumentTypeError("that amount is too large")
    return value


def moment(text: str) -> datetime:
    """An ISO 8601 time. Without its offset it would name no one moment."""
    try:
        time = datetime.fromisoformat(text.strip())
    except ValueError:
        time = None
    if time is None or time.tzinfo is None:
        raise ArgumentTypeError(f"{text!r} is not a time with a UTC offset, such as 2026-03-09T12:00+01:00")
    return time


def number_from(lowest: float, highest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        with suppress(ArgumentTypeError):
            if lowest <= (value := amount(text)) <= highest:
                return value
        raise ArgumentTypeError(f"must be a plain number from {lowest:g} to {highest:g}, not {text!r}")

    return number
