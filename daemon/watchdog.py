"""Tells systemd how the daemon is, where it listens."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        # A lost message shows as a missed watchdog, which systemd acts on itself.
        with (
            suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender,
        ):
            sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def longest_turn_s(default_s: float) -> float:
    """How long the loop may idle and still feed the watchdog in good time."""
    watchdog_us = os.environ.get("WATCHDOG_USEC", "")
    return (
        min(default_s, int(watchdog_us) / 3e6) if watchdog_us.isdecimal() and int(watchdog_us) else default_s
    )
