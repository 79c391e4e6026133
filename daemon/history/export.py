"""What one file said, gathered as its reader goes, with the rules that all readers share."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from enum import Enum, auto
from statistics import median
from typing import Any, NamedTuple

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.tables import BadCell, fold, parse_number
from bolusd.daemon.units import MG_DL, MG_DL_PER_MMOL_L, MMOL_L
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL

HIGHEST_MMOL_L = 34  # and no sensor shows mg/dL this low for long
HISTORY = "bolusd history"

METER_VALUES = "meter values and calibrations, which are not CGM readings"
LONG_ACTING = "long-acting doses, which are not boluses"
DAILY_TOTALS = "daily or hourly totals, which are not doses"
PRIMES = "primes, which do not reach the body"
NO_AMOUNT = "doses and meals logged with no amount"
OTHER = "rows of settings, alarms, notes and the like"

LONG_ACTING_NAMES = (
    "longacting|lantus|levemir|tresiba|toujeo|basaglar|abasaglar|semglee|glargin|detemir|degludec"
    "|insulatard|protaphan|humulin[ni]|novolinn|awiqli|icodec"
)
_LONG_WORDS = f"{LONG_ACTING_NAMES}|long|lang|lung|lent|slow|basal|depot|intermedi|nph|mix|pitka"
_RAPID_WORDS = "fast|rapid|short|bolus|schnell|kurz|snel|snabb|hurtig|nopea|log$|fiasp|lyumjev|apidra"
_LOW_WORDS = r"(nivel)?(lo|low|niedrig|bas|basse|faible|bajo|baja|basso|laag|lag|lagt|lav|matala|baixo)"
_HIGH_WORDS = r"(nivel)?(hi|high|hoch|haut|haute|elevee?|alto|alta|hoog|hog|hogt|hy|hj|korkea)"


class Kind(Enum):
    GLUCOSE = auto()
    MARKER = auto()  # LOW or HIGH, which have no unit
    BOLUS = auto()
    MEAL = auto()
    RATE = auto()  # U/h until the next rate
    TEMP = auto()  # U/h for a duration, or until the next TEMP or PERCENT
    PERCENT = auto()  # the same, as a percentage of the rate
    EXTRA = auto()  # U/h for a duration, on top of the rest
    MARK = auto()  # a moment that matters only to the source's own reader


class Event(NamedTuple):
    time_s: float
    kind: Kind
    value: float
    duration_s: float = 0.0
    tag: str = ""  # events of one file with two different tags are never copies of each other


class Options(NamedTuple):
    zone: tzinfo | None
    date_order: str | None
    glucose_unit: str | None
    exchange_grams: float | None
    long_acting_from_u: float
    until_s: float  # a history's later rows are not read


@dataclass(eq=False)
class Export:
    """Events get their `time_s` from `stamps` once the whole file is read."""

    name: str
    options: Options
    source: str = ""
    unit: str | None = None
    has_more_columns: bool = False  # of a history: columns that writing it again would lose
    line: int = 0  # the one being read
    events: list[Event] = field(default_factory=list)
    stamps: list[str | float] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    utc_offsets: list[tuple[float, int]] = field(default_factory=list)  # where the file states them
    profiles: list[dict[str, Any]] = field(default_factory=list)  # Nightscout's, and its switches
    left_out: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    finish: Callable[["Export"], None] | None = None  # the reader's last step, which needs the times

    @property
    def is_history(self) -> bool:
        return self.source == HISTORY

    def add(self, stamp: str | float, kind: Kind, value: float, duration_s: float = 0, tag: str = "") -> None:
        if value or kind not in (Kind.BOLUS, Kind.MEAL):
            self.events.append(Event(0, kind, value, duration_s, tag))
            self.stamps.append(stamp)
            self.lines.append(self.line)

    def add_glucose(self, stamp: str, cell: str) -> None:
        if cell[:1].isalpha() and re.fullmatch(_LOW_WORDS, fold(cell)):
            self.add(stamp, Kind.MARKER, LOW_MARKER_MG_DL)
        elif cell[:1].isalpha() and re.fullmatch(_HIGH_WORDS, fold(cell)):
            self.add(stamp, Kind.MARKER, HIGH_MARKER_MG_DL)
        elif value := amount(cell, "glucose"):
            self.add(stamp, Kind.GLUCOSE, value)
        else:
            self.left_out["readings with no value"] += 1

    def add_injection(self, stamp: str | float, units: float, description: str) -> None:
        """A dose that someone logged, which may be of long-acting insulin."""
        limit_u = self.options.long_acting_from_u
        if not units:
            return
        if is_long_acting(description):
            self.left_out[LONG_ACTING] += 1
        elif re.search(_RAPID_WORDS, fold(description)):
            self.add(stamp, Kind.BOLUS, units)
        elif description:
            raise BadCell("cannot tell if this insulin is rapid or long-acting; export the file in English")
        elif units >= limit_u:
            self.left_out[f"doses of unstated kind from {limit_u:g} U up, taken for long-acting insulin"] += 1
        else:
            self.add(stamp, Kind.BOLUS, units)
            # Half of the limit may be a day's long-acting dose, split in two.
            size = f"of {limit_u / 2:g} U or more" if units >= limit_u / 2 else f"under {limit_u / 2:g} U"
            note = f"doses of unstated kind {size} taken for boluses"
            self.notes[f"{note}; if some were long-acting, lower --long-acting-from"] += 1

    def add_exchanges(self, stamp: str | float, count: float, tag: str = "") -> None:
        if not count:
            return
        grams = self.options.exchange_grams
        if grams is None:
            problem = "carbohydrate is in exchanges or servings, whose size the file does not state"
            raise BadCell(f"{problem}; give --exchange-grams (10, 12 and 15 are usual)")
        self.add(stamp, Kind.MEAL, count * grams, tag=tag)
        self.notes[f"meals converted from exchanges of {grams:g} g"] += 1

    def add_carbs(self, stamp: str, cell: str, in_grams: bool, tag: str = "") -> None:
        if in_grams:
            self.add(stamp, Kind.MEAL, amount(cell, "carbohydrate"), tag=tag)
        else:
            self.add_exchanges(stamp, amount(cell, "carbohydrate"), tag)

    def set_unit(self, heading: str) -> None:
        unit = unit_in(heading)
        if self.unit and unit != self.unit:
            raise BadCell("this table's glucose unit differs from the one above; import them as two files")
        self.unit = unit

    def mg_dl_per_unit(self) -> float:
        """Settle the file's unit: its heading's, unless there is none or the values contradict it."""
        values = [event.value for event in self.events if event.kind is Kind.GLUCOSE]
        if values:
            likely = MG_DL if median(values) > HIGHEST_MMOL_L else MMOL_L
            # A few values may all be lows or markers; whole numbers that low are no proof of mmol/L.
            contradicted = self.unit not in (None, likely) and len(values) >= 12
            unproven = self.unit is None and likely == MMOL_L and not any(value % 1 for value in values)
            if (contradicted or unproven) and self.options.glucose_unit is None:
                said = f"says {self.unit}" if self.unit else "states no glucose unit"
                raise BadInput(f"{self.name} {said}, and its values look like {likely}; give --glucose-unit.")
            if contradicted or self.unit is None:
                self.unit = self.options.glucose_unit or likely
                self.notes["files whose glucose unit came from --glucose-unit or from their values"] += 1
        return MG_DL_PER_MMOL_L if self.unit == MMOL_L else 1.0


class Table(NamedTuple):
    """How to read the rows under a header. `read` gets each field's cell, empty where there is no such column.

    Its field `unheaded` joins the cells past the last heading, which a padded header leaves room for.
    """

    source: str
    fields: Mapping[str, int | None]
    read: Callable[[Export, dict[str, str]], None]
    spare_cells: int = 0  # that rows may have beyond the header


def find_columns(
    header: list[str], columns: Mapping[str, tuple[str, int]], has_usual_shape: bool = False
) -> dict[str, int | None]:
    """Find each field by its heading's pattern or, in a language we do not know, by its usual position."""
    headings = [fold(cell) for cell in header]
    found: dict[str, int | None] = {}
    for name, (pattern, _) in columns.items():
        matches = [index for index, heading in enumerate(headings) if re.fullmatch(pattern, heading)]
        if len({headings[index] for index in matches}) < len(matches):
            raise BadCell(f"the header has the column for {name} twice")
        found[name] = matches[0] if matches else None
    if has_usual_shape and all(found[name] in (None, usual) for name, (_, usual) in columns.items()):
        return {name: usual if 0 <= usual < len(header) else None for name, (_, usual) in columns.items()}
    return found


def amount(cell: str, what: str) -> float:
    return parse_number(cell, what) if cell else 0.0


def unit_in(heading: str) -> str | None:
    folded = fold(heading)
    return MG_DL if "mgdl" in folded else MMOL_L if "mmol" in folded else None


def says_grams(heading: str) -> bool:
    return re.search(r"gram|\bg\b", heading, re.IGNORECASE) is not None


def is_long_acting(description: str) -> bool:
    return re.search(_LONG_WORDS, fold(description)) is not None
