"""One meal or bolus that stands in a file twice, because it was abandoned, corrected or stopped.

In doubt, food counts once and insulin counts in full.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import inf
from statistics import median
from typing import NamedTuple

from bolusd.daemon.history.events import PUMP_ROUNDING_U, Event, Export, Kind
from bolusd.daemon.history.merge import is_repeat
from bolusd.safety.records import MINUTE_S

SAME_MOMENT_S = 5  # a calculator's entry and its bolus are stamped this close, in either order
BOLUS_FOLLOWS_S = 5 * MINUTE_S
DIARY_BOLUS_S = 15 * MINUTE_S
SLIP_S = 2 * MINUTE_S
CORRECTED_S = 5 * MINUTE_S
ENTERED_AGAIN_S = 15 * MINUTE_S
FINISHED_S = 60 * MINUTE_S  # a blocked infusion set has to be changed first
LIKE_SHARE = 0.25
TOKEN_SHARE = 0.15  # of a dose: what a loop gave meanwhile, or a bolus cancelled at once
RESCUE_G = 20
FEWEST_TELLING_MEALS = 5
MOST_AT_ONCE = 10  # keeps a file whose times are all the same from taking for ever

FIRST_UPLOADS = "first uploads of a bolus that was then cancelled; what was delivered stands"
ENTERED_AGAIN = "meals merged with the same meal entered again"
CORRECTED = "meals merged with their correction, whose grams stand"
FINISHED = "meals merged with the one whose stopped bolus they finished"


class _Entry(NamedTuple):
    meal: Event
    given_u: float
    stopped_of_u: float


def drop_first_uploads(exports: Sequence[Export]) -> None:
    """An uploader sends a bolus as it starts, and again under the same time if it is stopped."""
    stopped = defaultdict[float, list[Event]](list)
    for event in (
        event for export in exports for event in export.events if event.order and event.stopped_of_u
    ):
        for step_s in (-1, 0, 1):
            stopped[event.time_s + step_s].append(event)
    for export in exports if stopped else ():
        kept = []
        for event in export.events:
            if not any(_supersedes(later, event) for later in stopped.get(event.time_s, [])[:MOST_AT_ONCE]):
                kept.append(event)
            elif event.kind is not Kind.MEAL:
                export.left_out[FIRST_UPLOADS] += 1
        export.events = kept


def _supersedes(stopped: Event, event: Event) -> bool:
    if event.stopped_of_u:
        return False
    if event.kind is Kind.BOLUS is stopped.kind and event.tag == stopped.tag:
        is_as_asked = stopped.stopped_of_u == inf or abs(event.value - stopped.stopped_of_u) < PUMP_ROUNDING_U
        return is_as_asked and event.value > stopped.value
    if event.kind is Kind.MEAL is stopped.kind:
        return event.value == stopped.value
    return event.kind is Kind.EXTRA and stopped.kind is Kind.BOLUS


def count_meals_once(exports: Sequence[Export]) -> None:
    """For the files of one source, as one may hold the meals and another their boluses."""
    unique = {(e.time_s, e.value): e for export in exports for e in export.events if e.kind is Kind.BOLUS}
    boluses = [unique[key] for key in sorted(unique)]
    for export in exports:
        entries = _with_insulin([event for event in export.events if event.kind is Kind.MEAL], boluses)
        if not entries and all(bolus.value for bolus in boluses):
            continue
        ratios = [entry.meal.value / entry.given_u for entry in entries if entry.given_u]
        g_per_u = median(ratios) if len(ratios) >= FEWEST_TELLING_MEALS else 0
        kept: list[_Entry] = []
        for entry in reversed(entries):  # so that each try meets the one that finally stood
            if kept and (merged := _as_one(entry, kept[-1], g_per_u)):
                meal, given_u, why = merged
                kept[-1] = _Entry(meal, given_u, entry.stopped_of_u or kept[-1].stopped_of_u)
                export.left_out[why] += 1
            else:
                kept.append(entry)
        others = [
            e for e in export.events if e.kind is not Kind.MEAL and (e.value or e.kind is not Kind.BOLUS)
        ]
        export.events = sorted([*others, *(entry.meal for entry in kept[::-1])], key=lambda e: e.time_s)


def _with_insulin(meals: list[Event], boluses: Sequence[Event]) -> list[_Entry]:
    """Each meal with the insulin of its own row, or else with the boluses that go with it by their time."""
    meals.sort(key=lambda meal: (meal.time_s, bool(meal.order and meal.order.given_u)))
    times_s = [bolus.time_s for bolus in boluses]
    totals_u = [0, *accumulate(bolus.value for bolus in boluses)]
    starts_s = [
        meal.time_s - (SAME_MOMENT_S if meal.order else min(DIARY_BOLUS_S, (meal.time_s - last.time_s) / 2))
        for last, meal in pairwise([Event(-inf, Kind.MARK, 0), *meals])
    ]
    entries = []
    for meal, (start_s, next_start_s) in zip(meals, pairwise([*starts_s, inf]), strict=True):
        if meal.order and (meal.order.given_u or meal.stopped_of_u):
            entries.append(_Entry(meal, meal.order.given_u, meal.stopped_of_u))
            continue
        end_s = min(next_start_s, meal.time_s + (BOLUS_FOLLOWS_S if meal.order else DIARY_BOLUS_S))
        first, last = bisect_left(times_s, start_s), bisect_left(times_s, max(end_s, start_s))
        own = boluses[first : min(last, first + MOST_AT_ONCE)]
        asked_u = sum(b.stopped_of_u or b.value for b in own) if any(b.stopped_of_u for b in own) else 0
        entries.append(_Entry(meal, round(totals_u[last] - totals_u[first], 4), asked_u))
    return entries


def _as_one(first: _Entry, second: _Entry, g_per_u: float) -> tuple[Event, float, str] | None:
    """The one meal that two neighbours are, with its insulin and the reason; None if they are two."""
    one, other = first.meal, second.meal
    if is_repeat(one, other):
        return one._replace(tag=one.tag or other.tag), max(first.given_u, second.given_u), "copies of a meal"
    if one.tag and other.tag and one.tag != other.tag and not one.order:  # two foods
        return None
    given_u = first.given_u + second.given_u
    g_per_u = (other.order and other.order.g_per_u) or g_per_u
    if first.stopped_of_u == inf and g_per_u:
        first = first._replace(stopped_of_u=max(one.value / g_per_u, first.given_u))
    if first.stopped_of_u and _is_finished(first, second):
        return one, given_u, FINISHED
    if one.value == other.value:
        if _is_entered_again(first, second, g_per_u):
            return (other if _had_nothing(first, second) else one), given_u, ENTERED_AGAIN
    elif one.order and other.order and _is_corrected(first, second):
        return other, given_u, CORRECTED
    return None


def _had_nothing(first: _Entry, second: _Entry) -> bool:
    return first.given_u / first.meal.value <= TOKEN_SHARE * second.given_u / second.meal.value


def _is_finished(first: _Entry, second: _Entry) -> bool:
    """After a stopped bolus, people type the whole meal again, or the grams that it left uncovered."""
    apart_s, grams = second.meal.time_s - first.meal.time_s, first.meal.value
    if apart_s > FINISHED_S or first.given_u + second.given_u > (2 - LIKE_SHARE) * first.stopped_of_u:
        return False
    uncovered_g = grams * (1 - first.given_u / first.stopped_of_u)
    is_rest = abs(second.meal.value - uncovered_g) <= LIKE_SHARE * uncovered_g and uncovered_g < grams
    return second.meal.value == grams or (is_rest and not _had_nothing(first, second))


def _is_entered_again(first: _Entry, second: _Entry, g_per_u: float) -> bool:
    """Equal grams are one meal if only one dose was taken for them."""
    apart_s, grams = second.meal.time_s - first.meal.time_s, first.meal.value
    if apart_s > ENTERED_AGAIN_S:
        return False
    is_one_dose = bool(g_per_u) and first.given_u + second.given_u <= (1 + LIKE_SHARE) * grams / g_per_u
    if not first.meal.order:  # in a diary, one bolus may be for both helpings
        return second.given_u > 0 and _had_nothing(first, second) and (is_one_dose or not g_per_u)
    if not first.given_u and not second.given_u:  # a low is treated again if it has not lifted
        return grams > RESCUE_G or apart_s <= CORRECTED_S
    return _had_nothing(first, second) or not second.given_u or is_one_dose


def _is_corrected(first: _Entry, second: _Entry) -> bool:
    """A diary's entry can be edited. A calculator's cannot, so a slip is mended by typing the meal anew."""
    is_abandoned = _had_nothing(first, second) or 0 < 2 * first.given_u < first.stopped_of_u
    return is_abandoned and second.meal.time_s - first.meal.time_s <= (
        CORRECTED_S if second.given_u else SLIP_S
    )
