"""What the CGM trace allows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from bolusd.safety import limits as fixed
from bolusd.safety.limits import Limits
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL, MINUTE_S, Reading

READING_PERIOD_S = 5 * MINUTE_S
# A copy or a second sensor only seconds away gives a wild slope; 17 min reaches past a 15-minute sensor.
SLOPE_FROM_S = 4 * MINUTE_S
SLOPE_TO_S = 17 * MINUTE_S


@dataclass(frozen=True, slots=True)
class Trace:
    """The findings on a trace. Any `doubts` forbid a correction."""

    newest: Reading | None
    trend_mg_dl_per_min: float | None
    refusals: tuple[Reason, ...]
    doubts: tuple[Reason, ...]
    warnings: tuple[Reason, ...]
    needs_person: bool = False
    may_be_false: bool = False  # and so may any forecast that starts from it
    is_fresh: bool = False
    ahead_mg_dl: float = math.nan  # the newest reading, carried along its trend


def is_future(reading: Reading, now_s: float) -> bool:
    return reading.time_s > now_s + fixed.FUTURE_READING_S


def read_trace(
    readings: Sequence[Reading], now_s: float, limits: Limits, meters: Sequence[Reading] = ()
) -> Trace:
    # Of two readings at one time, the lower is taken as the newer.
    usable = sorted((r for r in readings if not is_future(r, now_s)), key=lambda r: (r.time_s, -r.mg_dl))
    warnings = (Rule.FUTURE_READING.reason(),) if len(usable) < len(readings) else ()
    if not usable:
        return Trace(None, None, (Rule.NO_GLUCOSE.reason(),), (), warnings)

    newest = usable[-1]
    numbers = [reading for reading in usable if reading.is_number]
    slopes = _slopes(numbers, newest) if newest.is_number else []
    falling = newest.mg_dl < fixed.FALLING_BELOW_MG_DL and any(
        s <= fixed.FALLING_MG_DL_PER_MIN for s in slopes
    )
    earlier = _since((*usable[:-1], *meters), now_s - fixed.RECENT_LOW_S)
    was_low = any(reading.mg_dl < limits.low_mg_dl for reading in earlier)
    near_a_low = {Rule.FALLING_FAST: falling, Rule.RECENT_LOW: was_low}
    suspect = {
        Rule.FLAT_TRACE: _is_flat(numbers, newest),
        Rule.JUMPING_TRACE: _jumps(_since(usable, newest.time_s - fixed.JUMP_WINDOW_S)),
        Rule.HIGH_MARKER: newest.mg_dl >= HIGH_MARKER_MG_DL,
        Rule.SENSOR_GAP: _follows_a_gap(usable),
        Rule.NOISY_SENSOR: any(r.noisy for r in _since(usable, newest.time_s - READING_PERIOD_S)),
        Rule.METER_DISAGREES: any(
            _is_far_above(usable, meter) for meter in _since(meters, now_s - fixed.METER_DOUBT_S)
        ),
    }
    age_min = (now_s - newest.time_s) / MINUTE_S
    is_fresh = age_min <= limits.max_reading_age_min
    stale = () if is_fresh else (Rule.STALE_GLUCOSE.reason(age_min),)
    rise_mg_dl = min(slopes[0] * fixed.AHEAD_MIN, fixed.AHEAD_MOST_RISE_MG_DL) if slopes else 0
    return Trace(
        newest,
        slopes[0] if slopes else None,
        (*_lows(usable, meters, now_s, limits), *stale),
        tuple(rule.reason() for rule, found in (near_a_low | suspect).items() if found),
        warnings,
        needs_person=any(near_a_low.values()),
        may_be_false=any(suspect.values()),
        is_fresh=is_fresh,
        ahead_mg_dl=newest.mg_dl + rise_mg_dl,
    )


def allows_second_offer(trace: Trace) -> bool:
    """Whether a meal that is short of insulin may now be offered the rest."""
    if trace.refusals or trace.newest is None:
        return False
    if trace.trend_mg_dl_per_min is None:  # HIGH has no trend, and is where the rest is needed most
        return trace.newest.mg_dl >= HIGH_MARKER_MG_DL
    return trace.newest.mg_dl >= fixed.OFFER_AGAIN_MG_DL and trace.trend_mg_dl_per_min >= 0


def _lows(usable: Sequence[Reading], meters: Sequence[Reading], now_s: float, limits: Limits) -> list[Reason]:
    # A reading dated a little ahead must not hide the low that is really the newest.
    last_past_s = max((r.time_s for r in usable if r.time_s <= now_s), default=now_s)
    lowest_mg_dl = min(reading.mg_dl for reading in _since(usable, last_past_s))
    if lowest_mg_dl < LOW_MARKER_MG_DL:
        return [Rule.SENSOR_ERROR.reason()]
    values_mg_dl = (lowest_mg_dl, *(meter.mg_dl for meter in _since(meters, now_s - fixed.METER_LOW_S)))
    return [Rule.LOW_GLUCOSE.reason(limits.low_mg_dl)] if min(values_mg_dl) < limits.low_mg_dl else []


def _since(readings: Iterable[Reading], start_s: float) -> list[Reading]:
    return [reading for reading in readings if reading.time_s >= start_s]


def _slopes(numbers: Sequence[Reading], newest: Reading) -> list[float]:
    """In mg/dL a minute, from each recent reading to the newest; the longest span first."""
    return [
        (newest.mg_dl - reading.mg_dl) * MINUTE_S / (newest.time_s - reading.time_s)
        for reading in numbers
        if SLOPE_FROM_S <= newest.time_s - reading.time_s <= SLOPE_TO_S
    ]


def _is_flat(numbers: Sequence[Reading], newest: Reading) -> bool:
    """Whether an unbroken run of nearly equal values reaches back over the whole window."""
    values: list[float] = []
    later = newest
    for reading in reversed(numbers):
        values.append(reading.mg_dl)
        if max(values) - min(values) > fixed.FLAT_SPAN_MG_DL or later.time_s - reading.time_s > SLOPE_TO_S:
            return False
        # A minute's slack, as sensors jitter by seconds.
        if newest.time_s - reading.time_s >= fixed.FLAT_WINDOW_S - MINUTE_S:
            return True
        later = reading
    return False


def _jumps(recent: Sequence[Reading]) -> bool:
    # A step to or from LOW or HIGH is at least as large as it looks; an error code has no size.
    # Every pair is compared, so that a fast sensor cannot hide a jump in small steps.
    for earlier, later in combinations((r for r in recent if r.mg_dl >= LOW_MARKER_MG_DL), 2):
        step_mg_dl = (later.mg_dl - earlier.mg_dl) / max(
            (later.time_s - earlier.time_s) / READING_PERIOD_S, 1
        )
        if abs(step_mg_dl) > fixed.JUMP_MG_DL or step_mg_dl > fixed.JUMP_RISE_FRACTION * later.mg_dl:
            return True
    return False


def _follows_a_gap(usable: Sequence[Reading]) -> bool:
    """Whether the readings since the last long silence, or since the first of all, are still too few."""
    later = newest = usable[-1]
    for reading in reversed(usable):
        if later.time_s - reading.time_s > fixed.GAP_S:
            break
        if reading.mg_dl >= LOW_MARKER_MG_DL:  # a sensor that warms up sends error codes
            if newest.time_s - reading.time_s >= fixed.GAP_S:
                return False
            later = reading
    return True


def _is_far_above(usable: Sequence[Reading], meter: Reading) -> bool:
    """Whether the sensor, at its reading nearest in time, showed much more than the meter."""
    sensor = min(usable, key=lambda reading: abs(reading.time_s - meter.time_s))
    excess_mg_dl = sensor.mg_dl - meter.mg_dl
    return excess_mg_dl > max(fixed.METER_ABOVE_MG_DL, fixed.METER_ABOVE_FRACTION * meter.mg_dl)
