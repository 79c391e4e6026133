"""How many lows a warning foretold, and how often it was wrong."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from itertools import groupby, pairwise

from bolusd.daemon.dosing.low_ahead import CLEAR_MARGIN_MG_DL, LOW_MG_DL, SOON_MIN, low_ahead
from bolusd.daemon.dosing.method import Forecaster
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.situation import EVENTS_S, between, situation_at
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import during
from bolusd.safety.limits import Limits
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MINUTE_S, Reading

DAY_S = 24 * HOUR_S
SLACK_S = 30.0  # sensors jitter
CLOSEST_S = 4 * MINUTE_S
GAP_S = 20 * MINUTE_S
LASTS_S, APART_S = 10 * MINUTE_S, 30 * MINUTE_S
IN_TIME_S, WITHIN_S = 15 * MINUTE_S, 60 * MINUTE_S
TREND_S = 16 * MINUTE_S


@dataclass(frozen=True, slots=True)
class Score:
    days: float = 0.0
    lows: int = 0
    foretold: int = 0
    false_alarms: int = 0
    warned_days: float = 0.0  # while glucose was not low

    def __add__(self, other: "Score") -> "Score":
        return Score(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


def score_warnings(history: History, model: Model, from_s: float, limits: Limits) -> dict[str, Score]:
    """The alarm `low_ahead` beside a plain trend line, over the readings after `from_s`."""
    readings: list[Reading] = []
    for reading in history.readings:
        is_next = not readings or reading.time_s - readings[-1].time_s >= CLOSEST_S
        if reading.time_s > from_s and reading.mg_dl >= LOW_MARKER_MG_DL and is_next:
            readings.append(reading)
    return {
        "low_ahead": score(readings, _by_model(readings, history, model, limits)),
        "trend": score(readings, by_trend(readings)),
    }


def score(readings: Sequence[Reading], warned: Sequence[bool]) -> Score:
    """A low was foretold if the warning stood 15 to 60 minutes before it. An alarm with no low in an hour is false."""
    warned_s = [reading.time_s for reading, stands in zip(readings, warned, strict=True) if stands]
    low_s = [reading.time_s for reading in readings if reading.mg_dl < LOW_MG_DL]
    raised_s = [
        r.time_s for r, (was, now) in zip(readings, pairwise([False, *warned]), strict=True) if now > was
    ]
    onsets_s = _onsets_s(readings)
    spans_d = [min(later.time_s - earlier.time_s, GAP_S) / DAY_S for earlier, later in pairwise(readings)]
    return Score(
        sum(spans_d),
        len(onsets_s),
        sum(_any_between(warned_s, at_s - WITHIN_S, at_s - IN_TIME_S) for at_s in onsets_s),
        sum(not _any_between(low_s, at_s, at_s + WITHIN_S) for at_s in raised_s),
        sum(
            d
            for d, r, stands in zip(spans_d, readings, warned, strict=False)
            if stands and r.mg_dl >= LOW_MG_DL
        ),
    )


def by_trend(readings: Sequence[Reading]) -> list[bool]:
    """The last quarter of an hour's line, carried on. It clears with the same margin as `low_ahead`."""
    warned = [False]
    for newest in readings:
        first = between(readings, newest.time_s - TREND_S, newest.time_s)[0]
        slope = (newest.mg_dl - first.mg_dl) / max(newest.time_s - first.time_s, CLOSEST_S)
        warned.append(
            newest.mg_dl + slope * SOON_MIN * MINUTE_S < LOW_MG_DL + CLEAR_MARGIN_MG_DL * warned[-1]
        )
    return warned[1:]


def _by_model(readings: Sequence[Reading], history: History, model: Model, limits: Limits) -> list[bool]:
    warned = [False]
    for day, of_day in groupby(readings, key=lambda reading: reading.time_s // DAY_S):
        # A short history makes each situation cheap.
        recent = during(history, day * DAY_S - EVENTS_S, (day + 1) * DAY_S)
        for reading in of_day:
            situation = situation_at(recent, reading.time_s, None, limits)
            forecast = model.method.outlook(situation) if isinstance(model.method, Forecaster) else None
            warned.append(
                bool(forecast and low_ahead(forecast, situation.snapshot.readings, is_standing=warned[-1]))
            )
    return warned[1:]


def _onsets_s(readings: Sequence[Reading]) -> list[float]:
    """Of the lows that lasted, and that came neither out of a gap nor soon after another."""
    onsets_s, last_low_s, previous_s = [], -APART_S, -GAP_S
    for is_low, group in groupby(readings, key=lambda reading: reading.mg_dl < LOW_MG_DL):
        first_s, last_s = (run := list(group))[0].time_s, run[-1].time_s
        if is_low:
            is_new = first_s - last_low_s > APART_S and first_s - previous_s < GAP_S
            if is_new and last_s - first_s >= LASTS_S - SLACK_S:
                onsets_s.append(first_s)
            last_low_s = last_s
        previous_s = last_s
    return onsets_s


def _any_between(times_s: Sequence[float], start_s: float, end_s: float) -> bool:
    return bisect_left(times_s, start_s - SLACK_S) < bisect_right(times_s, end_s + SLACK_S)
