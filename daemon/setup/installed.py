"""Where the install script and the units keep things."""

import os
from pathlib import Path

from bolusd.daemon.client import DEFAULT_CONFIG

USER = "bolusd"
DATA_FOLDER = Path("/var/lib/bolusd")
SOCKET = Path("/run/bolusd/control.sock")
HIDDEN_FROM_SERVICE = tuple(map(Path, ("/home", "/root", "/run/user", "/tmp", "/var/tmp")))


def is_installed(config: Path) -> bool:
    """Whether these are the settings that the systemd service runs on."""
    return os.path.realpath(config) == os.path.realpath(DEFAULT_CONFIG)
