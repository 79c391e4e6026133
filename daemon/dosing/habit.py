"""What a person usually takes for a meal."""

from dataclasses import dataclass
from typing import Any, Self

from bolusd.safety.records import HOUR_S, MINUTE_S

BREAKFAST, LUNCH_OR_DINNER = SLOTS = (0, 1)
MEAL_BOLUS_S = 30 * MINUTE_S  # a bolus this near a meal was for that meal
UNCOUNTED_MEAL_G = 50.0


def slot_at(time_s: float, utc_offset_s: int) -> int:
    """Breakfast is from 04:00 to 10:59, local time."""
    return BREAKFAST if 4 <= (time_s + utc_offset_s) / HOUR_S % 24 < 11 else LUNCH_OR_DINNER


@dataclass(frozen=True, slots=True)
class Habit:
    """Medians over the dosed meals."""

    g_per_u: float | None  # None where nobody counted
    slot_u: tuple[float, float]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        g_per_u = fields["g_per_u"]
        breakfast_u, other_u = map(float, fields["slot_u"])
        if not (breakfast_u > 0 and other_u > 0 and (g_per_u is None or g_per_u > 0)):
            raise ValueError("a habit must be positive")
        return cls(g_per_u, (breakfast_u, other_u))

    def dose_u(self, carbs_g: float | None, slot: int) -> float:
        return self.slot_u[slot] if carbs_g is None or self.g_per_u is None else carbs_g / self.g_per_u

    def usual_g(self, slot: int) -> float:
        return self.slot_u[slot] * self.g_per_u if self.g_per_u else UNCOUNTED_MEAL_G

    def is_small_for_slot(self, carbs_g: float | None, slot: int) -> bool:
        """Whether a dose that ignores the count would be over twice too large."""
        return carbs_g is not None and carbs_g < self.usual_g(slot) / 2
