"""Checked types for the values of flags."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from bolusd.daemon.cli.common import amount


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
