"""How far a dose may depart from the habit. Each share falls by degrees, so no dose jumps at a threshold."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from bolusd.safety.reasons import Reason
from bolusd.safety.records import HOUR_S

PERIODS = ("morning", "midday", "evening")
# In each pair, trust is gone at the first value and whole at the second.
CURVES_SKILLS = (1.0, 0.85)
UNLOGGED_SHARES = (0.35, 0.15)
LOW_SHARES = (0.4, 0.2)

DIARY_GAPS = Reason(
    "diary_gaps",
    "The history that this model learned from seems to lack meals or boluses, so the dose is held near the "
    "habitual one. Log every meal and dose, and train again.",
)
LOWS_AFTER_MEALS = Reason(
    "lows_after_meals",
    "In this person's history, lows often followed meals at this time of day, so the dose is held near the "
    "habitual one.",
)


@dataclass(frozen=True, slots=True)
class Trust:
    """Every number is a share, from 0 to 1."""

    curves: float = 0.0  # of the way from a failed model's dose to the one that the curves choose
    leeway: float = 0.0  # of the room above the habit that the forecasts have earned
    unlogged: float = 0.0  # of the meals, those whose food or bolus the diary seems to lack
    lows: tuple[float, ...] = (0.0,) * len(PERIODS)  # of each period's meals, those that a low followed

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        lows = tuple(map(float, fields["lows"]))
        shares = [float(fields[name]) for name in ("curves", "leeway", "unlogged")]
        if len(lows) != len(PERIODS) or not all(0 <= share <= 1 for share in (*shares, *lows)):
            raise ValueError("trust is out of bounds")
        return cls(shares[0], shares[1], shares[2], lows)

    def to_json(self) -> dict[str, Any]:
        shares = {name: round(share, 4) for name, share in asdict(self).items() if name != "lows"}
        return {**shares, "lows": [round(share, 4) for share in self.lows]}

    @property
    def in_diary(self) -> float:
        return ramp(self.unlogged, *UNLOGGED_SHARES)

    def despite_lows(self, period: int) -> float:
        return ramp(self.lows[period], *LOW_SHARES)

    def leeway_at(self, local_s: float) -> float:
        """The share of the room above the habit that a meal at this time may use."""
        return self.leeway * self.in_diary * self.despite_lows(period_at(local_s))

    def notes(self, local_s: float) -> tuple[Reason, ...]:
        """Why that share is less than the forecasts have earned."""
        shares = {DIARY_GAPS: self.in_diary, LOWS_AFTER_MEALS: self.despite_lows(period_at(local_s))}
        return tuple(reason for reason, share in shares.items() if share < 1)


def period_at(local_s: float) -> int:
    """The morning begins at 04:00, midday at 11:00 and the evening at 17:00."""
    hour = local_s / HOUR_S % 24
    return 0 if 4 <= hour < 11 else 1 if 11 <= hour < 17 else 2


def ramp(value: float, none_at: float, all_at: float) -> float:
    return min(max((value - none_at) / (all_at - none_at), 0.0), 1.0)
