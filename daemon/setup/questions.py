"""What `bolusd init` must know, taken from flags or asked for."""

import os
import re
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import available_timezones

from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import MAX_PARTICIPANT, is_study_code
from bolusd.daemon.units import UNITS
from bolusd.daemon.values import number_from
from bolusd.safety.limits import BOUNDS

REGIONS = ("us", "worldwide")
CORRECTION_BOUNDS = {"mg/dL": (10, 500), "mmol/L": (0.6, 27)}


class Question(NamedTuple):
    name: str
    prompt: str
    parse: Callable[[str], Any]
    default: str | None = None
    required: bool = False

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"


def complete(flags: dict[str, str | None], has_serial_pump: bool) -> dict[str, Any]:
    """Asks nothing if the flags give all that has no default."""
    known: dict[str, Any] = {}
    missing = []
    # Every flag is checked first, so that a slip in one does not waste the answers.
    for question in _questions(known, has_serial_pump, flags):
        known[question.name] = _from_flag(question, flags[question.name])
        if question.required and known[question.name] is None:
            missing.append(question.flag)
    if not missing:
        return known
    for question in _questions(known, has_serial_pump, flags):
        if flags[question.name] is None:
            known[question.name] = _ask(question, missing)
        else:
            known[question.name] = _from_flag(question, flags[question.name])
        missing = [flag for flag in missing if flag != question.flag]
    return known


def agrees(prompt: str) -> bool:
    """Only a person at a terminal can."""
    return sys.stdin.isatty() and (_read_line(f"{prompt} [y/N]: ") or "").lower() in ("y", "yes")


def _questions(known: dict[str, Any], has_serial_pump: bool, flags: dict[str, Any]) -> Iterator[Question]:
    """Later ones follow from what is `known` by then."""
    yield _limit("max_bolus", "Largest single bolus")
    yield _limit("max_iob", "Most insulin on board")
    if has_serial_pump:
        yield Question("pump_serial", "The pump's serial number, six digits", _six_digits, required=True)
        yield Question("region", "The pump's radio band, us or worldwide", _one_of(REGIONS), "us")
    yield Question("timezone", "Time zone of the pump's clock", _zone, _system_zone())
    yield Question("units", "Show glucose in mg/dL or mmol/L", _one_of(UNITS), "mg/dL")
    yield Question("basal", "Basal rate in U/h (Enter if it varies, and edit the file)", number_from(0, 10))
    yield Question(
        "carb_ratio",
        "Grams of carbohydrate that 1 U covers"
        + (" (Enter if you have a model)" if flags["correction"] is None else ""),
        number_from(2, 150),
        required=flags["correction"] is not None,
    )
    if known["carb_ratio"] is not None or flags["correction"] is not None:
        fall = number_from(*CORRECTION_BOUNDS[known["units"]])
        yield Question("correction", f"Fall in glucose from 1 U, in {known['units']}", fall, required=True)
    yield Question("participant", "The participant's study code, never a name (Enter for none)", _study_code)


def _limit(name: str, what: str) -> Question:
    lowest, highest = BOUNDS[f"{name}_u"]
    return Question(
        name, f"{what}, in U ({lowest} to {highest})", number_from(lowest, highest), required=True
    )


def _from_flag(question: Question, text: str | None) -> Any:
    text = question.default if text is None else text
    try:
        return None if text is None else question.parse(text)
    except ArgumentTypeError as error:
        raise BadInput(f"{question.flag} {error}") from None


def _ask(question: Question, missing: list[str]) -> Any:
    prompt = f"{question.prompt} [{question.default}]: " if question.default else f"{question.prompt}: "
    while True:
        text = _read_line(prompt)
        if not text and not question.required:
            return _from_flag(question, None)
        if text is None:
            raise BadInput(f"nothing was written: give {', '.join(missing or [question.flag])}")
        try:
            return question.parse(text)
        except ArgumentTypeError as error:
            # From a script, a second try would take the next question's answer.
            if not sys.stdin.isatty():
                raise BadInput(f"{question.flag} {error}") from None
            print(f"  It {error}.", file=sys.stderr)


def _read_line(prompt: str) -> str | None:
    # A person may also be behind a pipe, as with `ssh DEVICE bolusd init`.
    if not sys.stdin.seekable():
        print(prompt, end="" if sys.stdin.isatty() else "\n", file=sys.stderr, flush=True)
    line = sys.stdin.buffer.readline(1000)
    return line.decode("utf-8-sig", "replace").strip() if line else None


def _six_digits(text: str) -> str:
    if not re.fullmatch("[0-9]{6}", text):
        raise ArgumentTypeError(f"must be the six digits on the back of the pump, not {text!r}")
    return text


def _study_code(text: str) -> str:
    if not is_study_code(text):
        raise ArgumentTypeError(f"must be a study code of 1 to {MAX_PARTICIPANT} characters, such as P07")
    return text


def _one_of(choices: tuple[str, ...]) -> Callable[[str], str]:
    def choice(text: str) -> str:
        if found := _spelt_as(text, choices):
            return found
        raise ArgumentTypeError(f"must be {' or '.join(choices)}, not {text!r}")

    return choice


def _zone(text: str) -> str:
    if found := _spelt_as(text, tuple(available_timezones())):
        return found
    raise ArgumentTypeError(f"must be a name such as Europe/Paris, not {text!r}")


def _spelt_as(text: str, choices: tuple[str, ...]) -> str | None:
    return next((choice for choice in choices if choice.lower() == text.lower()), None)


def _system_zone() -> str:
    """A wrong zone is safe: the pump's clock then seems wrong, which blocks dosing."""
    link = Path("/etc/localtime")
    name = os.fspath(link.readlink()).partition("zoneinfo/")[2] if link.is_symlink() else ""
    return name if name in available_timezones() else "UTC"
