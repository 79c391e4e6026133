"""How a researcher names their function: FILE.py:NAME or MODULE:NAME."""

import re
from pathlib import Path

_ADDRESS = re.compile(r"([^\0\n]+\.py|[^\W\d][\w.]*):([^\W\d]\w*)")


def is_address(text: str) -> bool:
    return bool(_ADDRESS.fullmatch(text))


def starting_at(folder: Path, address: str) -> str:
    """With a relative file taken from `folder`. Any other text stays as it is."""
    source, _, name = address.rpartition(":")
    return f"{folder / source}:{name}" if source.endswith(".py") else address
