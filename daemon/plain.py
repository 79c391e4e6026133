"""Turns typed records into the plain values of JSON and TOML, and back, checking every field."""

import math
import sys
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

T = TypeVar("T")

_WORDS = {
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    str: "text in quotes",
    Path: "a path",
}
_SCALARS = (float, NoneType, str, int)
_hints = cache(get_type_hints)


class Misfit(ValueError):
    """A value does not fit its record. The message starts with the key."""


def to_plain(value: Any) -> Any:
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, (tuple, list)):
        return [to_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    # Most fields are scalars, and a call for each would take half of the journal's time.
    return {
        name: item if isinstance(item := getattr(value, name), _SCALARS) else to_plain(item)
        for name in _field_names(value.__class__)
    }


@cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind))


def from_plain(kind: type[T], value: object, folder: Path = Path()) -> T:
    """Build a record. Relative paths start at `folder`."""
    return cast(T, _build(kind, value, "", folder))


def _build(kind: Any, value: Any, key: str, folder: Path) -> Any:
    if kind is Any or (kind is type(value) and kind is not dict):
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (UnionType, Union):
        return (
            None
            if value is None and NoneType in arguments
            else _build(_option(arguments, value), value, key, folder)
        )
    if origin is Literal:
        _expect(value in arguments and not isinstance(value, bool), key, " or ".join(map(repr, arguments)))
        return value
    if origin is tuple:
        _expect(isinstance(value, list), key, "a list")
        return tuple(_build(arguments[0], item, f"{key}[{n}]", folder) for n, item in enumerate(value, 1))
    if origin is dict:
        _expect(isinstance(value, dict), key, "a table")
        return {name: _build(arguments[1], item, f"{key}.{name}", folder) for name, item in value.items()}
    if is_dataclass(kind):
        _expect(isinstance(value, dict), key, "a table")
        return _build_record(kind, value, f"{key}." if key else "", folder)
    if issubclass(kind, Enum):
        return kind(value)
    if kind is Path and isinstance(value, str) and value and "\0" not in value:
        return folder / value
    _expect(kind is float and type(value) is int, key, _WORDS[kind])
    return value if abs(value) < sys.float_info.max else math.inf


def _option(kinds: tuple[Any, ...], value: object) -> Any:
    """The member of a union that a value is meant for: a table for a table, or else the first."""
    return next((kind for kind in kinds if get_origin(kind) is dict and isinstance(value, dict)), kinds[0])


def _build_record(kind: Any, table: dict[str, Any], prefix: str, folder: Path) -> Any:
    hints = _hints(kind)
    for name in table:
        if name not in hints:
            raise Misfit(f"{prefix}{name} is not a known key; the keys here are {', '.join(hints)}")
    for field in fields(kind):
        if field.name not in table and field.default is MISSING and field.default_factory is MISSING:
            if not is_dataclass(hints[field.name]):
                raise Misfit(f"{prefix}{field.name} is missing, and has no default")
            table = {**table, field.name: {}}  # so that the message names the key inside
    values = {name: _build(hints[name], item, prefix + name, folder) for name, item in table.items()}
    try:
        return kind(**values)
    except ValueError as error:
        raise Misfit(f"{prefix}{error}") from None


def _expect(holds: bool, key: str, what: str) -> None:
    if not holds:
        raise Misfit(f"{key} must be {what}")
