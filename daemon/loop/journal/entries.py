"""What the journal holds. These records, and those inside them, are the stored format."""

from dataclasses import dataclass
from enum import StrEnum
from importlib.metadata import version
from typing import Any

from bolusd.daemon.dosing.method import Forecast, Situation
from bolusd.safety.delivery import Delivery
from bolusd.safety.gate import Proposal, Request, Snapshot, Verdict
from bolusd.safety.limits import Limits
from bolusd.safety.pump import ReservoirMark
from bolusd.safety.reasons import Reason
from bolusd.safety.records import BasalRate, PumpBolus, Reading

VERSION = version("bolusd")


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
    # The inputs. Exactly one of the checksum and the ratios is given.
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


@dataclass(frozen=True, slots=True)
class Confirmed:
    """The gate's second look, on a fresh snapshot."""

    by: str
    proposal: Proposal
    snapshot: Snapshot
    limits: Limits
    verdict: Verdict


@dataclass(frozen=True, slots=True)
class Attempt:
    """A delivery at one of its stages. Its command ID is the decision's."""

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
    | MealDue
    | Decided
    | Confirmed
    | Attempt
    | Closed
    | Paused
    | ClockStepped
    | JournalFailed
    | Alarms
)


def key_of(entry: Entry) -> str:
    """What an entry can be looked up by, within its kind."""
    match entry:
        case Decided(id=key) | Attempt(meal_id=key) | MealDue(meal_id=key) | ModelStored(checksum=key):
            return key
    return ""
