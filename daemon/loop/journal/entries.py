"""What the journal holds. These records, and those inside them, are the stored format."""

from dataclasses import dataclass, field
from enum import StrEnum
from importlib.metadata import version
from typing import Any, Self

from bolusd.daemon.dosing.method import Forecast, Situation
from bolusd.daemon.dosing.own.method import OwnAnswers
from bolusd.safety.delivery import Delivery, Reply
from bolusd.safety.gate import Proposal, Request, Snapshot, Verdict
from bolusd.safety.limits import Limits
from bolusd.safety.pump import ReservoirMark
from bolusd.safety.reasons import Reason
from bolusd.safety.records import BasalRate, Meal, PumpBolus, Reading

VERSION = version("bolusd")
SETTLED_NOTE = "missing from the pump's history"


class Status(StrEnum):
    """Where a decision stands."""

    PROPOSED = "proposed"
    ADVISED = "advised"
    REFUSED = "refused"
    CANCELLED = "cancelled"
    EXPIRED = "expired"
    SENT = "sent"
    UNCERTAIN = "uncertain"
    DELIVERED = "delivered"
    NOT_DELIVERED = "not_delivered"


class Source(StrEnum):
    ANNOUNCED = "announced"
    SCHEDULED = "scheduled"
    SECOND_OFFER = "second_offer"
    REVISED = "revised"
    FOLLOW_UP = "follow_up"


class Change(StrEnum):
    """What an announcement, a revision or logged food did to a meal."""

    NEW = "new"
    RETRY = "retry"
    SAME_FOOD = "same_food"
    FURTHER_PART = "further_part"
    NEW_GRAMS = "new_grams"
    REVISED = "revised"
    REST = "rest"  # a revision that changes nothing, and asks for the rest
    LOGGED = "logged"
    PART_CANCELLED = "part_cancelled"


@dataclass(frozen=True, slots=True)
class Started:
    """The settings hold until the next start. They name the files of secrets, never their content."""

    version: str
    settings: dict[str, Any]


@dataclass(frozen=True, slots=True)
class ModelStored:
    checksum: str
    text: str


@dataclass(frozen=True, slots=True)
class Relearned:
    message: str
    old_checksum: str
    new_checksum: str | None  # None if the old model stays


@dataclass(frozen=True, slots=True)
class CgmRead:
    readings: tuple[Reading, ...]
    set_aside: tuple[Reading, ...] = ()


@dataclass(frozen=True, slots=True)
class PumpRead:
    """The records that are new or changed."""

    pump_id: str
    boluses: tuple[PumpBolus, ...] = ()
    basal: tuple[BasalRate, ...] = ()


@dataclass(frozen=True, slots=True)
class ReservoirChecked:
    """What history does not explain and the level that showed it, or a new level to measure from."""

    unexplained_mu: int = 0
    time_s: float = 0.0
    reservoir_mu: int = 0
    mark: ReservoirMark | None = None


@dataclass(frozen=True, slots=True)
class Logged:
    by: str
    insulin_u: float | None
    carbs_g: float | None
    note: str = ""
    id: str = ""  # empty in format 1
    ago_min: float = 0.0  # before the entry's own time
    meter_mg_dl: float | None = None
    by_settling: bool = False
    clock_in_doubt: bool = False  # the pump's clock did not vouch for the entry's time

    @property
    def is_settled(self) -> bool:
        """Whether `settle` recorded it, which format 1 tells only by its note."""
        return self.by_settling or (not self.id and self.note == SETTLED_NOTE)


@dataclass(frozen=True, slots=True)
class Retracted:
    id: str  # of a logged entry
    by: str


@dataclass(frozen=True, slots=True)
class MealRecord:
    """What people have said of one meal."""

    key: str  # unique in the journal, as an ID may come to name another meal
    id: str  # of its first announcement
    time_s: float
    announced_s: float
    parts: dict[str, float | None]  # grams, by the ID that announced them
    ids: dict[str, str]  # from every ID that was taken for this meal to its part
    other_times_s: tuple[float, ...] = ()  # that it was dated at before, or logged at
    logged_ids: tuple[str, ...] = ()  # of entries that logged the same food
    began_as_logged: bool = False  # its first announcement was taken for logged food
    is_not_eaten: bool = False
    may_be_repeat: bool = False  # it is like a meal that had only just been dosed
    said: dict[str, Meal] = field(
        default_factory=dict
    )  # by each ID itself, so that a wrong guess can be undone

    @classmethod
    def announced(cls, key: str, meal_id: str, food: Meal, now_s: float) -> Self:
        parts, ids = {meal_id: food.carbs_g}, {meal_id: meal_id}
        return cls(key, meal_id, food.time_s, now_s, parts, ids, said={meal_id: food})

    @property
    def carbs_g(self) -> float | None:
        return None if None in self.parts.values() else sum(grams or 0 for grams in self.parts.values())

    @property
    def food(self) -> Meal:
        return Meal(self.time_s, self.carbs_g)


@dataclass(frozen=True, slots=True)
class MealChanged:
    """The meal is stored as it now stands, so that a later change of the rules cannot rewrite the past."""

    meal_id: str  # as the person gave it
    change: Change
    meal: MealRecord
    by: str = ""


@dataclass(frozen=True, slots=True)
class MealDue:
    meal_id: str


@dataclass(frozen=True, slots=True)
class Ratios:
    carb_ratio_g_per_u: float
    correction_mg_dl_per_u: float


@dataclass(frozen=True, slots=True)
class Decided:
    id: str
    meal_id: str
    source: Source
    by: str
    note: str
    # The inputs. A meal has either the checksum or the ratios, and a follow-up both.
    situation: Situation
    limits: Limits
    model_checksum: str | None
    ratios: Ratios | None
    version: str
    # The result.
    status: Status
    request: Request
    verdict: Verdict
    reasons: tuple[Reason, ...]
    forecast: Forecast | None
    meal_key: str | None = None  # None for a follow-up, and in format 1
    own: OwnAnswers | None = None  # where a researcher's function chose the dose


@dataclass(frozen=True, slots=True)
class Confirmed:
    """The gate's second look, on a fresh snapshot."""

    by: str
    proposal: Proposal
    snapshot: Snapshot
    limits: Limits
    verdict: Verdict
    lowered: bool = False  # by the person, to the proposal's dose


@dataclass(frozen=True, slots=True)
class Attempt:
    """A delivery at one of its stages. Its command ID is the decision's, and its meal ID the meal's first."""

    meal_id: str
    delivery: Delivery
    detail: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True)
class Closed:
    id: str
    status: Status
    reason: Reason
    by: str = ""


@dataclass(frozen=True, slots=True)
class BasalCommanded:
    """The low guard's intent, with what its approval rested on."""

    id: str
    stop: bool  # or else it ends the guard's own stop
    snapshot: Snapshot
    limits: Limits


@dataclass(frozen=True, slots=True)
class BasalReadBack:
    id: str
    reply: Reply
    took: bool | None  # None if the pump could not be read
    detail: str = ""
    end_s: float | None = None  # of a stop, by the pump's word


@dataclass(frozen=True, slots=True)
class Paused:
    paused: bool
    by: str


@dataclass(frozen=True, slots=True)
class ClockStepped:
    step_s: float


@dataclass(frozen=True, slots=True)
class JournalFailed:
    message: str


@dataclass(frozen=True, slots=True)
class Alarm:
    code: str
    message: str
    since_s: float
    acknowledged_by: str | None = None
    acknowledged_s: float | None = None
    about: tuple[str, ...] = ()  # the meals or entries that it names
    stage: str = ""  # how things stood with them


@dataclass(frozen=True, slots=True)
class Alarms:
    """All that stand, after a change."""

    alarms: tuple[Alarm, ...]


Entry = (
    Started
    | ModelStored
    | Relearned
    | CgmRead
    | PumpRead
    | ReservoirChecked
    | Logged
    | Retracted
    | MealChanged
    | MealDue
    | Decided
    | Confirmed
    | Attempt
    | Closed
    | BasalCommanded
    | BasalReadBack
    | Paused
    | ClockStepped
    | JournalFailed
    | Alarms
)


def key_of(entry: Entry) -> str:
    """What an entry can be looked up by, within its kind."""
    match entry:
        case Attempt() | MealChanged() | MealDue():
            return entry.meal_id
        case Decided(id=key) | ModelStored(checksum=key):
            return key
    return ""
