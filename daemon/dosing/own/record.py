"""What a researcher's function is given."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

from bolusd.safety.records import Dose, Meal, Reading


@dataclass(frozen=True, slots=True)
class Record:
    """One meal to be dosed. The series are oldest first, and their times are Unix seconds."""

    time_s: float
    utc_offset_s: int
    carbs_g: float | None  # None where nobody counted
    ago_min: float  # since the meal began
    glucose_mg_dl: float
    iob_u: float
    habitual_u: float
    readings: tuple[Reading, ...]
    boluses: tuple[Dose, ...]
    meals: tuple[Meal, ...]  # the earlier ones

    @property
    def time(self) -> datetime:
        """Local time."""
        return datetime.fromtimestamp(self.time_s, timezone(timedelta(seconds=self.utc_offset_s)))
