"""Tells long-acting insulin from rapid by the words that an export has for it."""

import re

from bolusd.daemon.history.formats.tables import fold

LONG_ACTING_NAMES = (
    "longacting|lantus|levemir|tresiba|toujeo|basaglar|abasaglar|semglee|glargin|detemir|degludec"
    "|insulatard|protaphan|humulin[ni]|novolinn|awiqli|icodec"
)
_LONG_WORDS = f"{LONG_ACTING_NAMES}|long|lang|lung|lent|slow|basal|depot|intermedi|nph|mix|pitka"
_RAPID_WORDS = "fast|rapid|short|bolus|schnell|kurz|snel|snabb|hurtig|nopea|log$|fiasp|lyumjev|apidra"


def is_long_acting(description: str) -> bool:
    return re.search(_LONG_WORDS, fold(description)) is not None


def is_rapid(description: str) -> bool:
    return re.search(_RAPID_WORDS, fold(description)) is not None
