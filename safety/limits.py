"""The numbers that the rules compare with, and how far settings may move them."""

from dataclasses import dataclass

from bolusd.safety.records import HOUR_S, MINUTE_S, StepBand

# Fixed: no setting loosens these.
TARGET_MG_DL = 140.0
FUTURE_READING_S = 5 * MINUTE_S
FALLING_BELOW_MG_DL = 100.0
FALLING_MG_DL_PER_MIN = -2.0
RECENT_LOW_S = 30 * MINUTE_S
FLAT_SPAN_MG_DL = 2.0
FLAT_WINDOW_S = 45 * MINUTE_S
JUMP_MG_DL = 40.0
JUMP_RISE_FRACTION = 0.2
JUMP_WINDOW_S = 20 * MINUTE_S
FORECAST_LOW_FROM_MIN = 60
LIKE_MEAL_S = 60 * MINUTE_S
LIKE_MEAL_FRACTION = 0.25
OFFER_AGAIN_MG_DL = 90.0
OFFER_AGAIN_S = 2 * HOUR_S
PUMP_STATE_AGE_S = 5 * MINUTE_S
PUMP_CLOCK_ERROR_S = 90.0
APPROVAL_S = 60.0

# With no pump to ask: steps that every supported pump family can give.
DEFAULT_STEPS = (StepBand(up_to_mu=25_000, step_mu=100),)

BOUNDS = {
    "max_bolus_u": (0.1, 25),
    "max_iob_u": (0.1, 50),
    "max_hourly_u": (0.1, 50),
    "max_carbs_g": (1, 250),
    "low_mg_dl": (70, 110),
    "max_reading_age_min": (5, 12),
    "min_interval_min": (15, 240),
    "proposal_min": (1, 5),
    "insulin_peak_min": (35, 120),
    "insulin_duration_h": (5, 10),
}


@dataclass(frozen=True, slots=True)
class Limits:
    """One person's limits. Raises ValueError, naming the key, for a value out of bounds."""

    max_bolus_u: float
    max_iob_u: float
    max_hourly_u: float | None = None  # the maximum IOB, if not given
    max_carbs_g: float = 250.0
    low_mg_dl: float = 70.0
    max_reading_age_min: float = 12.0
    min_interval_min: float = 15.0
    proposal_min: float = 5.0
    insulin_peak_min: float = 75.0
    insulin_duration_h: float = 6.0

    def __post_init__(self) -> None:
        for key, (lowest, highest) in BOUNDS.items():
            value = getattr(self, key)
            if value is not None and not lowest <= value <= highest:
                raise ValueError(f"{key} must be from {lowest} to {highest}, not {value:g}")
