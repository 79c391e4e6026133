"""The outcome of one of the doctor's checks."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    result: Literal["ok", "warning", "failed", "skipped"]
    found: str
    mend: str | None = None


def ok(check: str, found: str) -> Finding:
    return Finding(check, "ok", found)


def warning(check: str, found: str, mend: str) -> Finding:
    return Finding(check, "warning", found, mend)


def failed(check: str, found: str, mend: str) -> Finding:
    return Finding(check, "failed", found, mend)


def skipped(check: str, why: str) -> Finding:
    return Finding(check, "skipped", why)


def sentence(text: object) -> str:
    words = str(text)
    return words[:1].upper() + words[1:].removesuffix(".") + "."
