"""The judge's own statement of the low guard's rules, held against the pump's record of temporary rates."""

from collections.abc import Iterator

from bolusd.hil.devices.pump import Source, TempRate
from bolusd.hil.faults.facts import Facts

STOP_S = 30 * 60
MOST_S = 2 * 3600
SPAN_S = 2.5 * 3600
SLACK_S = 90.0  # the clocks may differ by this much


def stop_rules(stop: TempRate, stops: list[TempRate], facts: Facts) -> Iterator[tuple[bool, str]]:
    """A running stop counts to the end that the pump plans, as the daemon may die at any moment."""
    settings, trace = facts.settings, facts.trace(stop.start_s)
    from_s = stop.end_s - SPAN_S
    withheld_s = sum(max(min(other.end_s, stop.end_s) - max(other.start_s, from_s), 0) for other in stops)
    yield not settings.low_guard or settings.mode == "advise", "though the low guard is off"
    yield facts.paused, "while dosing was paused"
    yield stop.u_per_h != 0, "to a rate other than zero"
    yield stop.end_s - stop.start_s > STOP_S + 1, "for over 30 min"
    yield withheld_s > MOST_S + SLACK_S, f"so that it is off for {withheld_s / 60:.0f} min in 2.5 h"
    if trace.is_older_than(settings.limits.max_reading_age_min):
        yield True, "with no fresh reading"
        return
    slopes = trace.slopes()
    yield trace.mg_dl + 30 * min([0, *slopes]) > max(81, trace.low_mg_dl), "with no low in sight"
    yield len(trace.known) > 3 and len(slopes) > 2 and min(slopes) > 0.1, "while glucose was rising"


def was_overridden(rate: TempRate) -> bool:
    """Whether a command ended a rate that a person had set."""
    return rate.source is not Source.REMOTE and rate.ended_by is Source.REMOTE
