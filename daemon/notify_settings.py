"""The `[notify]` table of the settings."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, slots=True)
class NotifySettings:
    urls_file: Path
    repeat_min: float = 5.0

    def __post_init__(self) -> None:
        # The settings are journalled, so a secret typed here must not get past start-up.
        if ":/" in str(self.urls_file):
            raise ValueError("urls_file must name a file that holds the URLs, and not be a URL itself")
        if not 1 <= self.repeat_min <= 30:
            raise ValueError("repeat_min must be from 1 to 30")
