"""A researcher's own UVA/Padova patients, from tables like simglucose's vpatient_params.csv and Quest.csv."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats.tables import BadCell, parse_number
from bolusd.hil.patients.body import Bodies, Person
from bolusd.hil.patients.sensor import DAY_MIN
from bolusd.hil.patients.table import Record, read_table
from bolusd.hil.patients.titration import with_ratios
from bolusd.hil.patients.uva_padova import PARAMETERS, person_of

MAX_PEOPLE = 1000
RATIOS = ("CR", "CF")
BOUNDS = {"CR": (2, 150), "CF": (1, 500), "BW": (5, 300), "b": (0.001, 0.999), "d": (0.001, 0.999)}
FASTING_MG_DL = (70, 400)
MAX_BASAL_U_PER_H = 10


@dataclass(slots=True)
class _Entry:
    path: Path  # where the person is first named
    line: int
    values: dict[str, float] = field(default_factory=dict)

    def refusal(self, problem: str) -> BadInput:
        return BadCell(problem).at(str(self.path), self.line)


def read_people(paths: Sequence[Path]) -> list[Person]:
    """Rows of the same name in different files are one person. A missing CR or CF is found by test meals."""
    entries: dict[str, _Entry] = {}
    for path in paths:
        seen: set[str] = set()
        for line, record in read_table(path, ("Name",), ("Name", *RATIOS, *PARAMETERS), may_have_others=True):
            try:
                name = _name(unicodedata.normalize("NFC", record.pop("Name")), seen)
                entries.setdefault(name, _Entry(path, line)).values |= _values(record)
            except BadCell as error:
                raise error.at(str(path), line) from None
    # A table of ratios may well name more people than the table of bodies.
    bodies = {name: entry for name, entry in entries.items() if entry.values.keys() - RATIOS} or entries
    if not 1 <= len(bodies) <= MAX_PEOPLE:
        raise BadInput(f"{paths[0]} must hold from 1 to {MAX_PEOPLE} patients, not {len(bodies)}.")
    people = [_person(name, entry) for name, entry in bodies.items()]
    _check_fasting(people, list(bodies.values()))
    if all(set(RATIOS) <= entry.values.keys() for entry in bodies.values()):
        return people
    return [
        replace(
            found,
            carb_ratio_g_per_u=entry.values.get("CR", found.carb_ratio_g_per_u),
            correction_mg_dl_per_u=entry.values.get("CF", found.correction_mg_dl_per_u),
        )
        for found, entry in zip(with_ratios(people), bodies.values(), strict=True)
    ]


def _name(name: str, seen: set[str]) -> str:
    """It also names the person's file of traces."""
    if not re.fullmatch(r"\w[\w #.-]{0,39}", name):
        raise BadCell("Name must be 1 to 40 letters, digits, spaces or the signs # . _ -")
    if name in seen:
        raise BadCell(f"{name} stands twice")
    seen.add(name)
    return name


def _values(record: Record) -> dict[str, float]:
    values = {key: parse_number(cell, key) for key, cell in record.items() if cell or key not in RATIOS}
    for key, (least, most) in BOUNDS.items():
        if not least <= values.get(key, least) <= most:
            raise BadCell(f"{key} must be from {least:g} to {most:g}, not {values[key]:g}")
    if zero := [key for key in ("Vg", "Vi", "Km0", "ka2", "kd", "m1", "ksc") if values.get(key) == 0]:
        raise BadCell(f"{zero[0]} must be above 0")
    return values


def _person(name: str, entry: _Entry) -> Person:
    if missing := [key for key in PARAMETERS if key not in entry.values]:
        raise entry.refusal(f"{name} has no {missing[0]}; the table needs that column")
    person = person_of(name, entry.values)
    if not person.basal_u_per_h <= MAX_BASAL_U_PER_H:
        raise entry.refusal(f"u2ss and BW give a basal rate over {MAX_BASAL_U_PER_H} U/h")
    return person


def _check_fasting(people: Sequence[Person], entries: Sequence[_Entry]) -> None:
    """A slip in one of so many numbers shows best in what the body then does."""
    with np.errstate(all="ignore"):
        bodies = Bodies(people)
        first_mg_dl = bodies.glucose_mg_dl
        bodies.advance(DAY_MIN)
        last_mg_dl = bodies.glucose_mg_dl
    for entry, *levels in zip(entries, first_mg_dl.tolist(), last_mg_dl.tolist(), strict=True):
        if not all(
            math.isfinite(level) and FASTING_MG_DL[0] <= level <= FASTING_MG_DL[1] for level in levels
        ):
            raise entry.refusal(
                f"fasting on the basal rate, this patient's glucose does not stay from {FASTING_MG_DL[0]} "
                f"to {FASTING_MG_DL[1]} mg/dL; check the parameters"
            )
