"""Whether a low is coming, and about how much food would meet it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bolusd.daemon.dosing.method import Forecast
from bolusd.daemon.dosing.situation import MAX_MEAL_G
from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S, Reading

LOW_MG_DL = 70.0
SOON_MIN = 30
TREND_S = 16 * MINUTE_S
FORECAST_SHARE = 0.5
WARN_UNDER_MG_DL = 76.0
CLEAR_MARGIN_MG_DL = 15.0  # so that the sensor's noise does not raise one alarm many times
# Further ahead, a low is told only if the forecast is sure of it, as after far too much insulin.
SURE_WITHIN_MIN = 120
SURE_SDS = 1.5
FOOD_FOR_MIN = 240
FED_TO_MG_DL = 90.0
USUAL_TEN_GRAMS_MG_DL = 30.0
LEAST_G, STEP_G = 10, 5


@dataclass(frozen=True, slots=True)
class LowAhead:
    minutes: int  # until it begins, roughly; 0 if it has
    grams: int


def low_ahead(
    forecast: Forecast,
    readings: Sequence[Reading],
    ten_grams_effect_mg_dl: float | None = None,
    is_standing: bool = False,
) -> LowAhead | None:
    """From the live forecast and the readings in time order. `is_standing` is whether the last answer was a low."""
    recent = _recent(readings)
    if not recent:
        return None
    margin_mg_dl = CLEAR_MARGIN_MG_DL if is_standing else 0.0
    points = list(zip(forecast.minutes, forecast.mean_mg_dl, forecast.sd_mg_dl, strict=True))
    soon_mg_dl = expected_soon_mg_dl(forecast, recent)
    is_soon = soon_mg_dl < WARN_UNDER_MG_DL + margin_mg_dl
    is_sure = any(
        mean + SURE_SDS * sd < LOW_MG_DL + margin_mg_dl for at, mean, sd in points if at <= SURE_WITHIN_MIN
    )
    if not (is_soon or is_sure):
        return None

    first_min = next((at for at, mean, _ in points if mean < LOW_MG_DL), math.inf)
    minutes = min(first_min, SOON_MIN if is_soon else SURE_WITHIN_MIN)
    lowest_mg_dl = min(soon_mg_dl, *(mean for at, mean, _ in points if at <= FOOD_FOR_MIN))
    grams = 10 * (FED_TO_MG_DL - lowest_mg_dl) / (ten_grams_effect_mg_dl or USUAL_TEN_GRAMS_MG_DL)
    return LowAhead(
        0 if recent[-1].mg_dl < LOW_MG_DL else int(minutes),
        int(min(max(STEP_G * math.ceil(grams / STEP_G), LEAST_G), MAX_MEAL_G)),
    )


def expected_soon_mg_dl(forecast: Forecast, readings: Sequence[Reading]) -> float:
    """Glucose in half an hour. The trend sees a turn sooner, and the forecast knows of food and insulin."""
    by_forecast_mg_dl = forecast.mean_mg_dl[forecast.minutes.index(SOON_MIN)]
    return FORECAST_SHARE * by_forecast_mg_dl + (1 - FORECAST_SHARE) * by_trend_mg_dl(readings)


def by_trend_mg_dl(readings: Sequence[Reading]) -> float:
    """The newest reading, carried half an hour along the line from a quarter of an hour before it."""
    recent = _recent(readings)
    first, last = recent[0], recent[-1]
    span_s = max(last.time_s - first.time_s, 5 * MINUTE_S)
    return last.mg_dl + (last.mg_dl - first.mg_dl) * SOON_MIN * MINUTE_S / span_s


def _recent(readings: Sequence[Reading]) -> list[Reading]:
    """The last quarter of an hour of them, without error codes."""
    recent: list[Reading] = []
    for reading in reversed(readings):
        if recent and recent[0].time_s - reading.time_s > TREND_S:
            break
        if reading.mg_dl >= LOW_MARKER_MG_DL:
            recent.append(reading)
    return recent[::-1]
