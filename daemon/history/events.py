"""What one file said, gathered as its reader goes, with the rules that all readers share."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from enum import Enum, auto
from statistics import median
from typing import Any, NamedTuple

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats.tables import BadCell, amount, fold, unit_in
from bolusd.daemon.history.insulin_names import is_long_acting, is_rapid
from bolusd.daemon.units import MG_DL, MG_DL_PER_MMOL_L, MMOL_L
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL

HIGHEST_MMOL_L = 34  # and no sensor shows mg/dL this low for long
PUMP_ROUNDING_U = 0.06
HISTORY = "bolusd history"

METER_VALUES = "meter values and calibrations, which are not CGM readings"
LONG_ACTING = "long-acting doses, which are not boluses"
DAILY_TOTALS = "daily or hourly totals, which are not doses"
PRIMES = "primes, which do not reach the body"
NO_AMOUNT = "doses and meals logged with no amount"
OTHER = "rows of settings, alarms, notes and the like"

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
    AUTOMATIC = auto()  # as TEMP, from a pump's automatic mode, which writes nothing while it gives nothing
    AUTOMATIC_DAY = auto()  # all the units that automatic mode gave in the day that starts now
    MANUAL = auto()  # a sign that the pump was not in automatic mode
    MARK = auto()  # a moment that matters only to the source's own reader


class Order(NamedTuple):
    """What was asked of a pump. A meal has one if it was typed into a bolus calculator. 0 is "not stated"."""

    given_u: float = 0.0  # in the same row
    stopped_of_u: float = 0.0  # the size of a bolus that was stopped early; infinite if that is not stated
    g_per_u: float = 0.0

    @classmethod
    def of(cls, given_u: float, asked_u: float, g_per_u: float = 0.0) -> "Order":
        return cls(given_u, asked_u if asked_u > given_u + PUMP_ROUNDING_U else 0.0, g_per_u)


class Event(NamedTuple):
    time_s: float
    kind: Kind
    value: float
    duration_s: float = 0.0
    tag: str = ""  # events of one file with two different tags are never copies of each other
    order: Order | None = None

    @property
    def stopped_of_u(self) -> float:
        return self.order.stopped_of_u if self.order else 0.0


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
    has_commas: bool = False  # between its cells, so that a decimal comma may have shifted them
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

    def add(
        self,
        stamp: str | float,
        kind: Kind,
        value: float,
        duration_s: float = 0,
        tag: str = "",
        order: Order | None = None,
    ) -> None:
        """A bolus that was stopped before its first drop is kept for now, as it explains its neighbours."""
        if (
            value
            or kind not in (Kind.BOLUS, Kind.MEAL)
            or (kind is Kind.BOLUS and order and order.stopped_of_u)
        ):
            self.events.append(Event(0, kind, value, duration_s, tag, order))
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
        elif is_rapid(description):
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

    def add_exchanges(
        self, stamp: str | float, count: float, tag: str = "", order: Order | None = None
    ) -> None:
        if not count:
            return
        grams = self.options.exchange_grams
        if grams is None:
            problem = "carbohydrate is in exchanges or servings, whose size the file does not state"
            raise BadCell(f"{problem}; give --exchange-grams (10, 12 and 15 are usual)")
        self.add(stamp, Kind.MEAL, count * grams, tag=tag, order=order)
        self.notes[f"meals converted from exchanges of {grams:g} g"] += 1

    def add_carbs(
        self, stamp: str, cell: str, in_grams: bool, tag: str = "", order: Order | None = None
    ) -> None:
        if in_grams:
            self.add(stamp, Kind.MEAL, amount(cell, "carbohydrate"), tag=tag, order=order)
        else:
            self.add_exchanges(stamp, amount(cell, "carbohydrate"), tag, order)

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
