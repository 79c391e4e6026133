"""From the errors on held-out meals to a model's validation."""

import numpy as np

from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import BAND_SD, Validation

MAX_WIDENING = 2.0


def score(
    errors: Array,
    sds: Array,
    last_reading_errors: Array,
    meals: int,
    unit_effect_mg_dl: float,
    ten_grams_effect_mg_dl: float | None,
) -> Validation:
    """The three arrays hold one value a held-out reading, in mg/dL. A gap is NaN in the last."""
    read = ~np.isnan(last_reading_errors)
    errors, sds, last_reading_errors = errors[read], sds[read], last_reading_errors[read]
    misses = np.abs(errors) / sds / BAND_SD
    widening = float(np.clip(np.quantile(misses, 0.9), 1.0, MAX_WIDENING))
    coverage = float(np.mean(misses <= widening))
    return Validation(
        meals,
        rms(errors),
        rms(last_reading_errors),
        coverage,
        widening,
        unit_effect_mg_dl,
        ten_grams_effect_mg_dl,
    )


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
