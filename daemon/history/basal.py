"""From schedules, temporary rates and suspensions to the rates that the pump delivered."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import inf

from bolusd.daemon.history.automatic_mode import as_plain_rates
from bolusd.daemon.history.events import Event, Kind
from bolusd.safety.records import HOUR_S, BasalRate

LONGEST_SUSPENSION_S = 24 * HOUR_S  # where no resumption is recorded
GAP_S = 300.0  # spans that are meant to touch miss each other by up to a few minutes


def delivered(events: Sequence[Event], left_out: Counter[str], notes: Counter[str]) -> list[BasalRate]:
    """`events` are all those of one source, in time order."""
    events = as_plain_rates(events, left_out, notes)
    # Of two spans that start together, the longer is the real one.
    changes = sorted(
        dict.fromkeys(event for event in events if event.kind in (Kind.TEMP, Kind.PERCENT)),
        key=lambda event: (event.time_s, event.duration_s),
    )
    usual, covered_s = _usual_rate(changes)
    schedule = [event for event in events if event.kind is Kind.RATE]
    if not schedule and changes and covered_s < (events[-1].time_s - changes[0].time_s) / 2:
        left_out["temporary basal rates and suspensions, as the rates between them are unknown"] += len(
            changes
        )
        return []
    rates, gaps = _sweep(sorted(schedule + changes, key=lambda event: event.time_s), usual)
    if gaps:
        notes[f"gaps in the basal record, filled with the median rate of {usual:g} U/h"] += gaps
    for extra in dict.fromkeys(event._replace(order=None) for event in events if event.kind is Kind.EXTRA):
        _add(rates, extra)
    return rates


def _usual_rate(changes: Sequence[Event]) -> tuple[float, float]:
    """The median rate by time, and the time for which a rate is known."""
    spans = sorted(
        (event.value, min(event.duration_s, following.time_s - event.time_s))
        for event, following in pairwise([*changes, Event(inf, Kind.TEMP, 0)])
        if event.kind is Kind.TEMP and (event.value or event.duration_s != LONGEST_SUSPENSION_S)
    )
    totals_s = list(accumulate(duration_s for _, duration_s in spans))
    return (spans[bisect_left(totals_s, totals_s[-1] / 2)][0], totals_s[-1]) if spans else (0.0, 0.0)


def _sweep(changes: Sequence[Event], usual: float) -> tuple[list[BasalRate], int]:
    rates: dict[float, float] = {}
    scheduled: float | None = None
    temp: Event | None = None
    gaps = 0
    for event in [*changes, Event(inf, Kind.MARK, 0)]:
        if temp and (end_s := temp.time_s + temp.duration_s) <= event.time_s:
            temp = None
            if scheduled is not None:
                rates[end_s] = scheduled
            elif rates and event.time_s - end_s > GAP_S:
                rates[end_s] = usual
                gaps += event.kind is not Kind.MARK
        if event.kind is Kind.RATE:
            scheduled = event.value
        elif event.kind is Kind.MARK:
            break
        else:
            temp = event
        if temp and temp.kind is Kind.TEMP and temp.duration_s:
            rates[event.time_s] = temp.value
        elif scheduled is not None:
            rates[event.time_s] = scheduled * (temp.value / 100 if temp and temp.duration_s else 1)
    return [BasalRate(time_s, round(rate, 4)) for time_s, rate in rates.items()], gaps


def _add(rates: list[BasalRate], extra: Event) -> None:
    """Raise the rates over the span of an extended bolus. The schedule is known from before it."""
    start, end = (_split(rates, time_s) for time_s in (extra.time_s, extra.time_s + extra.duration_s))
    rates[start:end] = [BasalRate(r.time_s, round(r.u_per_h + extra.value, 4)) for r in rates[start:end]]


def _split(rates: list[BasalRate], time_s: float) -> int:
    """The index of a rate that starts at this moment, made if there is none."""
    index = bisect_right(rates, time_s, key=lambda rate: rate.time_s) - 1
    if rates[index].time_s == time_s:
        return index
    rates.insert(index + 1, BasalRate(time_s, rates[index].u_per_h))
    return index + 1
