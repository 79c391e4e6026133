"""`export.json`: whose export a folder holds, and of what period."""

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import read_text, write_text
from bolusd.daemon.plain import from_plain
from bolusd.daemon.units import UNITS

FILE_NAME = "export.json"
FORMAT_VERSION = 1
MAX_BYTES = 100_000


@dataclass(frozen=True, slots=True)
class Manifest:
    participant: str | None
    start: str  # of the period that the report covers, in ISO 8601 with an offset
    end: str
    units: str
    methods: tuple[str, ...]  # that decided in that period, the most used first
    version: str  # of bolusd
    format: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        start, end = map(datetime.fromisoformat, (self.start, self.end))
        if start.tzinfo is None or end.tzinfo is None or end < start or self.units not in UNITS:
            raise ValueError("its period or its unit is impossible")

    @property
    def period_s(self) -> tuple[float, float]:
        return datetime.fromisoformat(self.start).timestamp(), datetime.fromisoformat(self.end).timestamp()


def write_manifest(manifest: Manifest, path: Path) -> None:
    write_text(path, [json.dumps(asdict(manifest), indent=1), "\n"])


def read_manifest(path: Path) -> Manifest:
    try:
        fields = json.loads(read_text(path, MAX_BYTES))
        stated = fields.get("format") if isinstance(fields, dict) else None
        if isinstance(stated, int) and stated > FORMAT_VERSION:
            raise BadInput(f"{path} is of a format that needs a newer bolusd.")
        return from_plain(Manifest, fields)
    except (ValueError, TypeError, RecursionError) as error:
        raise BadInput(f"{path} is damaged ({error}). Export that participant again.") from None
