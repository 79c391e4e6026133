"""The `[web]` table of the settings."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class WebSettings:
    host: str = "127.0.0.1"
    port: int = 8080
