"""The services that messages go to, through Apprise. Their URLs are secrets, so nothing here repeats one."""

import logging
import re
import threading
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.text import decoded, open_file
from bolusd.daemon.notifier.outbox import Message

if TYPE_CHECKING:
    from apprise import Apprise

MAX_BYTES = 65_536
MAX_URLS = 20
# The setting's name stands for the path, in case someone typed a secret there.
FILE = "notify.urls_file"

_last = threading.local()


class _CauseKeeper(logging.Handler):
    """Apprise says why a send failed only in its log, beside hosts, topics and tokens. This keeps the why alone."""

    def emit(self, record: logging.LogRecord) -> None:
        if status := re.search(r"\berror=([1-5]\d\d)\b", text := record.getMessage()):
            _last.cause = f"it answered with HTTP status {status[1]}"
        elif "connection error" in text.lower():
            _last.cause = "it could not be reached"


_KEEPER = _CauseKeeper(logging.WARNING)


@dataclass(frozen=True, slots=True)
class Receiver:
    name: str  # safe to show
    _service: "Apprise" = field(repr=False)

    def send(self, message: Message) -> str | None:
        """None if the service took the message, or else why it did not."""
        _last.cause = "it could not be reached, or did not take the message"
        try:
            # As text, which Apprise escapes for a service that takes HTML.
            if self._service.notify(message.body, message.title, message.kind, body_format="text"):
                return None
        except Exception as error:  # whose own words may hold the URL
            return f"Apprise failed with {type(error).__name__}"
        return str(_last.cause)


def read_receivers(path: Path) -> list[Receiver]:
    """One URL a line; empty lines and those that start with # are passed over. Uses no network."""
    if not find_spec("apprise"):
        raise Failure(
            'notifications need the `notify` extra. In the source folder, run: pip install ".[notify]"'
        )
    _silence_libraries()
    with open_file(path, MAX_BYTES, FILE) as stream:
        lines = [line.strip().strip("\ufeff\u200b") for line in decoded(stream, FILE).read().split("\n")]
    urls: dict[str, int] = {}
    for number, line in enumerate(lines, start=1):
        if line and not line.startswith("#"):
            urls.setdefault(re.sub(r"\s+#.*", "", line).strip("\"'"), number)
    if not 1 <= len(urls) <= MAX_URLS:
        raise BadInput(f"{FILE} must hold from 1 to {MAX_URLS} URLs, one a line, and it holds {len(urls)}.")
    return [_receiver(url, number) for url, number in urls.items()]


def _receiver(url: str, number: int) -> Receiver:
    from apprise import Apprise, AppriseAsset

    asset = AppriseAsset(app_id="bolusd", app_desc="bolusd", async_mode=False)
    try:
        # Apprise would take a second URL on the line for a part of the first, and never send to it.
        service = None if re.search(r"[\s,;]\w+://|[\0-\x1f]", url) else Apprise.instantiate(url, asset)
    except Exception:  # a service's parser can raise anything
        service = None
    if service is None:
        raise BadInput(
            f"line {number} of {FILE} is not one URL that Apprise can use, such as ntfys://HOST/TOPIC."
        )
    service.optional = False  # or Apprise would call a failed send a success
    return Receiver(f"{service.service_name} (line {number})", Apprise(service, asset))


def _silence_libraries() -> None:
    """Even with its `secure_logging`, Apprise logs hosts and ntfy topics, and urllib3 logs whole paths."""
    for name in ("apprise", "urllib3", "requests_oauthlib", "oauthlib"):
        library = logging.getLogger(name)
        library.handlers, library.propagate = [_KEEPER], False
        library.setLevel(logging.WARNING)
