"""The basal of a pump's automatic mode, during which the manual schedule is logged but not given."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

from bolusd.daemon.history.events import DAILY_TOTALS, Event, Kind
from bolusd.safety.records import HOUR_S

MICRO_BOLUS_S = 300.0
JITTER_S = 60.0
USUAL_PAUSE_S = 3 * HOUR_S  # up to this long, the schedule's own rows do not show that the mode has ended
LONGEST_PAUSE_S = 6 * HOUR_S
SCHEDULE_STEP_S = 900  # schedules and offsets from UTC change on the quarter hour
DAY_S = 24 * HOUR_S

PAUSES = "pauses of automatic mode, in which no basal is counted"
SPREAD_DAYS = "days of automatic mode with only a daily total, which is spread evenly as basal"
MIXED_DAYS = "days partly in automatic mode with only a daily total, for which the manual rates stand in"

_KINDS = (Kind.AUTOMATIC, Kind.AUTOMATIC_DAY)
_END = Event(inf, Kind.MARK, 0)


class _Span(NamedTuple):
    """A time in which this rate takes the schedule's place."""

    start_s: float
    end_s: float
    u_per_h: float


def as_plain_rates(events: Sequence[Event], left_out: Counter[str], notes: Counter[str]) -> Sequence[Event]:
    """One source's events, in time order, with automatic mode put as rates and temporary rates."""
    automatic = [event for event in events if event.kind in _KINDS]
    doses, totals = (
        list({event.time_s: event for event in automatic if event.kind is kind}.values()) for kind in _KINDS
    )
    if not doses and not totals:
        return events
    doses = [_as_temporary_rate(dose, following) for dose, following in pairwise([*doses, _END])]
    pauses = [span for span in _pauses(doses, events) if span.end_s > span.start_s]
    notes[PAUSES] += len(pauses)
    spans = [*pauses, *_days(totals, doses, events, left_out, notes)]
    if schedule := [event for event in events if event.kind is Kind.RATE]:
        # Zero lies under each dose too, so that resuming from a suspension does not bring back the schedule.
        spans += (_Span(dose.time_s, dose.time_s + dose.duration_s, 0) for dose in doses)
        rates = _replaced(schedule, sorted(spans))
    else:
        rates = [Event(start_s, Kind.TEMP, u_per_h, end_s - start_s) for start_s, end_s, u_per_h in spans]
    others = (event for event in events if event.kind is not Kind.RATE)
    return sorted([*rates, *others, *doses], key=lambda event: event.time_s)


def _as_temporary_rate(dose: Event, following: Event) -> Event:
    """Micro-boluses come about every five minutes. Each is spread up to the next, so that their sum holds."""
    apart_s = following.time_s - dose.time_s
    if dose.duration_s == MICRO_BOLUS_S and JITTER_S <= apart_s <= MICRO_BOLUS_S + JITTER_S:
        return Event(dose.time_s, Kind.TEMP, dose.value * MICRO_BOLUS_S / apart_s, apart_s)
    return dose._replace(kind=Kind.TEMP)


def _pauses(doses: Sequence[Event], events: Sequence[Event]) -> Iterator[_Span]:
    """From each dose to the next, or to the first sign of manual mode."""
    resumes_s = [event.time_s for event in events if event.kind is Kind.TEMP and not event.duration_s]
    rows_s = [event.time_s for event in events if event.kind is Kind.RATE and event.value]
    rows_s = [time_s for time_s in rows_s if _first(resumes_s, time_s - JITTER_S) > time_s + JITTER_S]
    # On leaving automatic mode a pump logs the rate that it returns to, at no round time.
    signs_s = [time_s for time_s in rows_s if time_s % SCHEDULE_STEP_S >= JITTER_S]
    signs_s += (e.time_s for e in events if e.kind is Kind.MANUAL or (e.kind is Kind.TEMP and e.value))
    signs_s.sort()
    for dose, following in pairwise([*doses, events[-1]]):
        start_s = dose.time_s + dose.duration_s
        end_s = min(following.time_s, _first(signs_s, dose.time_s + 1))
        if end_s - start_s > USUAL_PAUSE_S:
            end_s = min(end_s, _first(rows_s, start_s))
        if end_s - start_s <= LONGEST_PAUSE_S:
            yield _Span(start_s, end_s, 0)


def _days(
    totals: Sequence[Event],
    doses: Sequence[Event],
    events: Sequence[Event],
    left_out: Counter[str],
    notes: Counter[str],
) -> Iterator[_Span]:
    """Newer exports do not say when in the day automatic mode gave its insulin."""
    doses_s = [dose.time_s for dose in doses]
    manual_s = [event.time_s for event in events if event.kind is Kind.MANUAL]
    temps = [event for event in events if event.kind is Kind.TEMP]
    stops = [
        (a.time_s, min(a.time_s + a.duration_s, b.time_s)) for a, b in pairwise([*temps, _END]) if not a.value
    ]
    for total, following in pairwise([*totals, _END]):
        start_s = total.time_s
        end_s = following.time_s if following.time_s - start_s <= DAY_S + HOUR_S else start_s + DAY_S
        nearby = stops[max(bisect_left(stops, (start_s,)) - 1, 0) : bisect_left(stops, (end_s,))]
        running_s = end_s - start_s - sum(max(min(b, end_s) - max(a, start_s), 0) for a, b in nearby)
        if not total.value or _first(doses_s, start_s) < end_s:
            left_out[DAILY_TOTALS] += 1
        elif _first(manual_s, start_s) < end_s or running_s < HOUR_S:
            notes[MIXED_DAYS] += 1
        else:
            notes[SPREAD_DAYS] += 1
            yield _Span(start_s, end_s, total.value * HOUR_S / running_s)


def _replaced(schedule: Sequence[Event], spans: Sequence[_Span]) -> list[Event]:
    """The schedule with the spans' rates in its place, and its own rate again after each."""
    rows_s = [row.time_s for row in schedule]
    rates: list[Event] = []
    next_row, last = 0, _Span(-inf, -inf, 0)
    for span in [*spans, _Span(inf, inf, 0)]:
        if span.start_s > last.end_s:
            if rates:
                in_force = schedule[max(bisect_right(rows_s, last.end_s) - 1, 0)]
                rates.append(in_force._replace(time_s=last.end_s))
            rates += schedule[next_row : bisect_left(rows_s, span.start_s)]
        if span.start_s < inf and (span.start_s > last.end_s or span.u_per_h != last.u_per_h):
            rates.append(Event(span.start_s, Kind.RATE, span.u_per_h))
        last = span._replace(end_s=max(span.end_s, last.end_s))
        next_row = bisect_right(rows_s, last.end_s)
    return rates


def _first(times_s: Sequence[float], from_s: float) -> float:
    index = bisect_left(times_s, from_s)
    return times_s[index] if index < len(times_s) else inf
