"""Whether a low is coming, and about how much food would meet it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from bolusd.daemon.dosing.method import Forecast
from bolusd.daemon.dosing.situation import MAX_MEAL_G, between
from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S, Reading

LOW_MG_DL = 70.0
# A forecast is drawn towards the usual level and so sees a low late, while a trend overshoots.
SOON_MIN, FORECAST_UNDER_MG_DL = 30, 77.0
TREND_AHEAD_MIN, TREND_UNDER_MG_DL = 20, 63.0
TREND_S, SHORTEST_TREND_S = 31 * MINUTE_S, 10 * MINUTE_S
# Further ahead, a low is told only if the forecast is sure of it, as after far too much insulin.
SURE_WITHIN_MIN, SURE_SDS = 120, 1.5
CLEAR_MARGIN_MG_DL = 20.0  # so that the sensor's noise does not raise one alarm many times

FOOD_FOR_MIN, FED_TO_MG_DL = 240, 90.0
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
    recent = between(readings, readings[-1].time_s - TREND_S, math.inf) if readings else ()
    known = [reading for reading in recent if reading.mg_dl >= LOW_MARKER_MG_DL]
    if not known:
        return None
    points = list(zip(forecast.minutes, forecast.mean_mg_dl, forecast.sd_mg_dl, strict=True))
    trend_mg_dl = _by_trend_mg_dl(known[0], known[-1])
    soon_mg_dl = fmean(mean for at, mean, _ in points if at <= SOON_MIN)
    sure_mg_dl = min(mean + SURE_SDS * sd for at, mean, sd in points if at <= SURE_WITHIN_MIN)
    rooms_mg_dl = {
        TREND_AHEAD_MIN: trend_mg_dl - TREND_UNDER_MG_DL,
        SOON_MIN: soon_mg_dl - FORECAST_UNDER_MG_DL,
        SURE_WITHIN_MIN: sure_mg_dl - LOW_MG_DL,
    }
    within_min = [at for at, room in rooms_mg_dl.items() if room < (CLEAR_MARGIN_MG_DL if is_standing else 0)]
    if not within_min:
        return None

    minutes = min(*within_min, next((at for at, mean, _ in points if mean < LOW_MG_DL), SURE_WITHIN_MIN))
    lowest_mg_dl = min(trend_mg_dl, *(mean for at, mean, _ in points if at <= FOOD_FOR_MIN))
    grams = 10 * (FED_TO_MG_DL - lowest_mg_dl) / (ten_grams_effect_mg_dl or USUAL_TEN_GRAMS_MG_DL)
    return LowAhead(
        0 if known[-1].mg_dl < LOW_MG_DL else minutes,
        int(min(max(STEP_G * math.ceil(grams / STEP_G), LEAST_G), MAX_MEAL_G)),
    )


def _by_trend_mg_dl(first: Reading, last: Reading) -> float:
    span_s = max(last.time_s - first.time_s, SHORTEST_TREND_S)
    return last.mg_dl + (last.mg_dl - first.mg_dl) * TREND_AHEAD_MIN * MINUTE_S / span_s
