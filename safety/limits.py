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
GAP_S = 30 * MINUTE_S  # a longer silence forbids a correction, until readings have come for as long
METER_ABOVE_MG_DL = 20.0
METER_ABOVE_FRACTION = 0.2
METER_DOUBT_S = 2 * HOUR_S
METER_LOW_S = 15 * MINUTE_S
AHEAD_MIN = 30
AHEAD_MOST_RISE_MG_DL = 60.0
FORECAST_LOW_FROM_MIN = 60
UNDER_WAY_S = 10 * MINUTE_S
OLDEST_MEAL_S = 4 * HOUR_S
LARGE_TIMES_USUAL = 2.0
LIKE_MEAL_S = 2 * HOUR_S
LIKE_MEAL_FRACTION = 0.25
OFFER_AGAIN_MG_DL = 90.0
OFFER_AGAIN_S = 2 * HOUR_S
FOLLOW_UP_SHARE = 0.2  # of the maximum bolus, where no setting gives its size
FOLLOW_UPS_IN_SPAN = 2
FOLLOW_UP_SPAN_S = 4 * HOUR_S
FOLLOW_UP_FROM_MG_DL = 130.0
FOLLOW_UP_TARGET_MG_DL = 110.0
FOLLOW_UP_GAP_S = 30 * MINUTE_S
FOLLOW_UP_AFTER_LOW_S = 60 * MINUTE_S
FOLLOW_UP_AFTER_DECLINED_S = 3 * HOUR_S
GUARD_AHEAD_MG_DL = 80.0
GUARD_STOP_S = 30 * MINUTE_S
GUARD_MOST_S = 2 * HOUR_S
GUARD_SPAN_S = 2.5 * HOUR_S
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
    "max_auto_carbs_g": (1, 250),
    "max_follow_up_u": (0.05, 10),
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
    max_auto_carbs_g: float = 100.0
    max_follow_up_u: float | None = None  # a fifth of the maximum bolus, if not given

    def __post_init__(self) -> None:
        for key, (lowest, highest) in BOUNDS.items():
            value = getattr(self, key)
            if value is not None and not lowest <= value <= highest:
                raise ValueError(f"{key} must be from {lowest} to {highest}, not {value:g}")
