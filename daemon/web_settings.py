"""The `[web]` table of the settings."""

import re
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path


@dataclass(frozen=True, slots=True)
class WebSettings:
    host: str = "127.0.0.1"
    port: int = 8080
    users: Path = Path("web-users.json")
    allowed_hosts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not _is_address(self.host):
            raise ValueError(f'host must be an IP address such as "127.0.0.1", not {self.host!r}')
        if not 1 <= self.port <= 65535:
            raise ValueError("port must be from 1 to 65535")
        for name in self.allowed_hosts:
            if not re.fullmatch(r"[a-z0-9-]+(\.[a-z0-9-]+)*", name):
                raise ValueError(f'allowed_hosts must be lower-case names such as "pi.example", not {name!r}')

    def answers_to(self, name: str) -> bool:
        """Another site can point a name of its own at this server, but it cannot do so with an address."""
        return name == "localhost" or name in self.allowed_hosts or _is_address(name)


def _is_address(text: str) -> bool:
    try:
        ip_address(text)
    except ValueError:
        return False
    return True
