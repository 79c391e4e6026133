"""The records of a JSON file, one at a time, so that a large file never sits in memory."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from bolusd.daemon.history.formats.tables import BadCell, parse_number
from bolusd.daemon.history.text import size_in_words

NESTING_LIMIT = 32
RECORD_LIMIT = 32 * 2**20
CHUNK = 2**18

Record = dict[str, Any]  # with its keys in lower case

# Data frames write NaN for an absent value.
_DECODER = json.JSONDecoder(parse_constant=lambda name: None if name == "NaN" else name)
_BETWEEN = re.compile(r"[\s,\ufeff]*")
_TOO_DEEP = f"the JSON is nested more than {NESTING_LIMIT} deep"


def read_records(stream: IO[str], name: str) -> Iterator[tuple[int, Record]]:
    """Each object with its line: those of an array, of several arrays, or one to a line."""
    text, start, line, depth = "", 0, 1, 0
    try:
        while True:
            gap = _BETWEEN.match(text, start)
            assert gap is not None
            line, start = line + gap[0].count("\n"), gap.end()
            if start == len(text):
                text, start = stream.read(CHUNK), 0
                if not text:
                    break
            elif text[start] == "[" or (text[start] == "]" and depth):
                depth, start = depth + (1 if text[start] == "[" else -1), start + 1
                _check_depth(None, depth)
            else:
                value, text, start, end = _next_object(stream, text, start)
                if text.count("{", start, end) + text.count("[", start, end) + depth > NESTING_LIMIT:
                    _check_depth(value, depth)
                yield from ((line, record) for record in _unwrapped(value))
                line, start = line + text.count("\n", start, end), end
        if depth:
            raise BadCell("the JSON ends early; the file has been cut short")
    except BadCell as error:
        raise error.at(name, line) from None


def _next_object(stream: IO[str], text: str, start: int) -> tuple[Record, str, int, int]:
    """The object at `start`, and the text that holds it with the object's start and end."""
    if text[start] != "{":
        raise BadCell("this is not valid JSON, or not a list of records")
    while True:
        try:
            value, end = _DECODER.raw_decode(text, start)
        except RecursionError:
            raise BadCell(_TOO_DEEP) from None
        except json.JSONDecodeError as error:
            may_go_on = error.pos > len(text) - 20 or error.msg.startswith("Unterminated")
            if len(text) - start >= RECORD_LIMIT:
                raise BadCell(f"one JSON record is larger than {size_in_words(RECORD_LIMIT)}") from None
            if not (may_go_on and (more := stream.read(max(CHUNK, len(text) - start)))):
                raise BadCell(f"the record that starts here is broken or cut short ({error.msg})") from None
            text, start = text[start:] + more, 0
        except ValueError:
            raise BadCell("a number has too many digits") from None
        else:
            return value, text, start, end


def _check_depth(value: object, depth: int) -> None:
    if isinstance(value, dict | list):
        depth += 1
    if depth > NESTING_LIMIT:
        raise BadCell(_TOO_DEEP)
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _check_depth(inner, depth)


def _unwrapped(value: Record) -> list[Record]:
    """Nightscout's third API, and some backup tools, put the lists inside an object."""
    record = as_record(value)
    keys = ("result", "data", "entries", "treatments", "profile", "profiles")
    lists = [record[key] for key in keys if isinstance(record.get(key), list)]
    return [as_record(inner) for each in lists for inner in each] if lists else [record]


def unpacked(value: object) -> object:
    """Some exports store a nested value as a string of JSON."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            raise BadCell("a nested value is not valid JSON") from None
    return value


def as_record(value: object) -> Record:
    value = unpacked(value)
    return {key.lower(): inner for key, inner in value.items()} if isinstance(value, dict) else {}


def as_records(value: object) -> list[Record]:
    value = unpacked(value)
    return [as_record(inner) for inner in value] if isinstance(value, list) else []


def text_of(record: Record, key: str) -> str:
    """A plain value as text; empty where absent. A database dump wraps some, as in {"$date": ...}."""
    value = record.get(key)
    while isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("$"):
        (value,) = value.values()
    return "" if value is None else str(value).strip()


def number_of(record: Record, key: str) -> float | None:
    text = text_of(record, key)
    return parse_number(text, key) if text not in ("", "null") else None


def signed_number_of(record: Record, key: str) -> float:
    text = text_of(record, key)
    return parse_number(text, key, signed=True) if text not in ("", "null") else 0.0
