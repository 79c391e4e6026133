"""Where the broker is and how to log in. Checking opens no file and uses no network."""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path

TOPIC_ROOT = "bolusd"
FORMATS = ("nightscout", "gluco-hub")


@dataclass(frozen=True, slots=True)
class BrokerSettings:
    """One client's way in. Raises ValueError, starting with the key's name."""

    host: str
    rig: str
    port: int = 8883
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None  # turns TLS on
    cert_file: Path | None = None
    key_file: Path | None = None

    def __post_init__(self) -> None:
        # No message repeats a value: a URL given as the host may hold a password.
        if not _is_host(self.host):
            raise ValueError("host must be a host name or an IP address, with no scheme, user or port")
        if not _matches(r"[A-Za-z0-9_-]{1,32}", self.rig):
            raise ValueError("rig must be 1 to 32 letters, digits, hyphens or underscores")
        if type(self.port) is not int or not 1 <= self.port <= 65535:
            raise ValueError("port must be a whole number from 1 to 65535")
        if self.username is not None and not _is_text(self.username):
            raise ValueError("username must be 1 to 200 printable characters")
        for given, needed in (
            ("password_file", "username"),
            ("cert_file", "key_file"),
            ("key_file", "cert_file"),
            ("cert_file", "ca_file"),
        ):
            if getattr(self, given) is not None and getattr(self, needed) is None:
                raise ValueError(f"{needed} is needed with {given}")
        if _is_loopback(self.host):
            return
        if self.ca_file is None:
            raise ValueError("ca_file is needed: a broker that is not on loopback must use TLS")
        if self.password_file is None and self.cert_file is None:
            raise ValueError("password_file or cert_file is needed for a broker that is not on loopback")

    def topic(self, name: str) -> str:
        return f"{TOPIC_ROOT}/{self.rig}/{name}"


@dataclass(frozen=True, slots=True)
class FeedSettings:
    """Where a CGM publishes, and in what form. Raises ValueError, starting with the key's name."""

    format: str = "nightscout"
    topic: str | None = None  # the rig's own `cgm` topic, if not given
    patient: str | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise ValueError(f"format must be {' or '.join(FORMATS)}")
        # A wildcard could mix two people's readings, and a $share subscription would miss some.
        if self.topic is not None and not (_is_text(self.topic) and _matches(r"[^$+#][^+#]*", self.topic)):
            raise ValueError("topic must be one topic, with no wildcard and no leading $")
        if self.patient is not None and not _is_text(self.patient):
            raise ValueError("patient must be 1 to 200 printable characters")
        if self.patient is not None and self.format != "gluco-hub":
            raise ValueError("patient cannot be checked: only the gluco-hub format names one")

    def topic_on(self, broker: BrokerSettings) -> str:
        own = broker.topic("cgm")
        topic = self.topic or own
        if topic.startswith(f"{TOPIC_ROOT}/") and not f"{topic}/".startswith(f"{own}/"):
            raise ValueError(f"topic must be under {own}, or outside {TOPIC_ROOT}/")
        return topic

    def topics_on(self, broker: BrokerSettings) -> tuple[str, ...]:
        """gluco-hub can only be given a prefix, to which it adds `/glucose`."""
        topic = self.topic_on(broker)
        return (topic, f"{topic}/glucose") if self.format == "gluco-hub" and not self.topic else (topic,)


def _matches(pattern: str, value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(pattern, value) is not None


def _is_text(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= 200 and value.isprintable()


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_host(host: object) -> bool:
    return isinstance(host, str) and (_address(host) is not None or _matches(r"([\w-]{1,63}(\.|\Z))+", host))


def _is_loopback(host: str) -> bool:
    """By its spelling alone: what any other name resolves to can change."""
    address = _address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback
