"""How a model did on meals that it had not seen."""

from dataclasses import asdict, dataclass

from bolusd.safety.reasons import Reason

BAND_SD = 1.645  # the half-width of the 90% band
MODEL_FAILED = Reason(
    "model_failed",
    "The model failed validation, so this is the habitual dose. "
    "Do not rely on the forecast, and train again on more days.",
)


@dataclass(frozen=True, slots=True)
class Validation:
    """Errors are over the two hours after each held-out meal."""

    meals: int
    rmse_mg_dl: float
    last_reading_rmse_mg_dl: float
    coverage: float  # the share of readings within the 90% band, once widened
    widening: float  # the factor on every SD that is shown
    unit_effect_mg_dl: float  # at its largest within the forecast; negative where insulin lowers glucose
    ten_grams_effect_mg_dl: float | None  # None for a model without carbohydrate counts

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not isinstance(value, int | float) and (name, value) != ("ten_grams_effect_mg_dl", None):
                raise ValueError(f"{name} is not a number")

    @property
    def skill(self) -> float:
        """The error as a share of that of repeating the last reading. Lower is better."""
        return self.rmse_mg_dl / max(self.last_reading_rmse_mg_dl, 1e-6)

    @property
    def failed(self) -> bool:
        """No better than the last reading, or wrong about which way insulin acts."""
        return not (self.skill <= 1 and self.unit_effect_mg_dl < 0)
