"""The names by which a table may point to its evidence."""

import re
from functools import cache
from pathlib import Path

from bolusd.hil.faults.scenarios.catalogue import SCENARIOS

ROOT = Path(__file__).parents[3]


@cache
def scenarios_and_tests():
    sources = (path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    return {*SCENARIOS, *(name for source in sources for name in re.findall(r"(?m)^def (test_\w+)", source))}
