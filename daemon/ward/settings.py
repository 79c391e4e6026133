"""The ward's own settings file."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import read_text
from bolusd.daemon.notify_settings import NotifySettings
from bolusd.daemon.settings import FORMAT_VERSION, MAX_BYTES, checked, parse_toml
from bolusd.daemon.web_settings import WebSettings
from bolusd.drivers.mqtt.settings import BrokerSettings

DEFAULT_CONFIG = Path("/etc/bolusd-ward/ward.toml")
RIG_NAME = re.compile(r"[A-Za-z0-9_-]{1,32}")
MAX_RIGS = 500


@dataclass(frozen=True, slots=True)
class WardSettings:
    mqtt: BrokerSettings
    format: int = FORMAT_VERSION
    # The rigs that must be there, each with the address of its own page or with "".
    rigs: dict[str, str] = field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    web: WebSettings = field(default_factory=WebSettings)
    notify: NotifySettings | None = None

    def __post_init__(self) -> None:
        for key, names in (("rigs", self.rigs), ("ignore", self.ignore)):
            if not all(map(RIG_NAME.fullmatch, names)):
                raise ValueError(f"{key} must name rigs by 1 to 32 letters, digits, hyphens or underscores")
        for name, page in self.rigs.items():
            if page and not re.fullmatch(r"https?://[^\s/@]+(/\S*)?", page):
                raise ValueError(
                    f'rigs.{name} must be its page\'s address, such as "https://{name}.example/", or ""'
                )
            if name in self.ignore:
                raise ValueError(f"ignore names {name}, which is in rigs too")
        if len(self.rigs) > MAX_RIGS:
            raise ValueError(f"rigs can hold at most {MAX_RIGS}")


def load_ward_settings(path: Path) -> WardSettings:
    table = parse_toml(text := read_text(path, MAX_BYTES), path)
    if "pump" in table:
        # A second login with the daemon's credential would knock the daemon off the broker.
        raise BadInput(f"{path} is a rig's settings file. The ward needs its own; docs/night.md has one.")
    if isinstance(broker := table.setdefault("mqtt", {}), dict):
        broker.setdefault("rig", "ward")  # which only names the client
    return checked(WardSettings, table, text, path)
