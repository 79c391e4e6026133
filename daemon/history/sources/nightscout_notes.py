"""What a treatment's free text says of its dose. "Lantus" names the dose; "forgot lantus" does not."""

import re

from bolusd.daemon.history.insulin_names import LONG_ACTING_NAMES

LONG_ACTING_WORDS = rf"(?:{LONG_ACTING_NAMES})e?|basal(?:insulin)?|nph|long\W?acting|humulin [ni]|novolin n"
PRIME_WORDS = r"prim(?:e|ed|ing)"
STOPPED_WORDS = "cancell?ed|aborted|interrupted|stopped|abgebrochen"
_FILLER = (
    r"insulin|dose|doses|units?|u|iu|ie|e|injection|injected|shot|pen|took|taken|gave|given|my|the|of|in|at|and"
    r"|daily|usual|morning|evening|night|nightly|bedtime|am|pm|left|right|arm|leg|thigh|belly|stomach"
    r"|solostar|flextouch|flexpen|kwikpen"
    r"|new|cannula|canula|tubing|tube|set|site|pump|needle|fill|fixed|manual|change|[123]00"
)


def mentions(note: str, words: str) -> bool:
    return re.search(_whole(words), note.lower()) is not None


def names_dose(note: str, words: str, units: float) -> bool:
    """Whether the note holds one of `words`, and nothing that could make it about another dose."""
    rest = re.sub(rf"\d\d?:\d\d|{_whole(words)}", " ", note.lower())
    return mentions(note, words) and all(
        re.fullmatch(_FILLER, word) or (word[0].isdecimal() and float(word.replace(",", ".")) == units)
        for word in re.findall(r"\d+(?:[.,]\d+)?|[^\W\d]+", rest)
    )


def _whole(words: str) -> str:
    return rf"(?<![a-z])(?:{words})(?![a-z])"
