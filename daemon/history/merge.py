"""Counts each event once, however many files and uploads hold it."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from heapq import merge

from bolusd.daemon.history.events import Event, Export, Kind
from bolusd.safety.records import BasalRate, Dose, Meal, Reading

SAME_READING_S = 30  # the fastest sensors report once a minute
COPIED_READING_S = 150
COPIED_READING_MG_DL = 1  # rounding to mmol/L moves a value by up to 0.9
REPEATED_UPLOAD_S = {Kind.BOLUS: 30, Kind.MEAL: 10}  # a person can type a second meal sooner
DROPPED_SECONDS_S = 59
OTHER_SOURCE_S = 600  # one logs a dose's start, another its end, a third when someone typed it in
MOST_IN_REACH = 100  # keeps a file whose times are all the same from taking for ever
SAME_AMOUNT = {Kind.BOLUS: 0.011, Kind.MEAL: 0.5}


def merged_readings(exports: Sequence[Export], left_out: Counter[str]) -> tuple[Reading, ...]:
    readings: list[Reading] = []
    last_export: Export | None = None
    for event, export in _in_time_order(exports, Kind.GLUCOSE):
        apart_s = event.time_s - readings[-1].time_s if readings else COPIED_READING_S + 1
        agrees = bool(readings) and abs(event.value - readings[-1].mg_dl) <= COPIED_READING_MG_DL
        is_own = export is last_export
        if agrees and not is_own and apart_s <= COPIED_READING_S:
            left_out["copies of a reading"] += 1
        elif apart_s <= SAME_READING_S and not (is_own and export.is_history):
            left_out["copies of a reading" if agrees else "second, different readings at one time"] += 1
            # The lower stands, whatever the order of the rows; but a history is not changed.
            if event.value < readings[-1].mg_dl and not (last_export and last_export.is_history):
                readings[-1] = Reading(readings[-1].time_s, event.value)
        else:
            readings.append(Reading(event.time_s, event.value))
            last_export = export
    return tuple(readings)


def merged_boluses(exports: Sequence[Export], left_out: Counter[str]) -> tuple[Dose, ...]:
    return tuple(Dose(event.time_s, event.value) for event in _once(exports, Kind.BOLUS, left_out))


def merged_meals(exports: Sequence[Export], left_out: Counter[str]) -> tuple[Meal, ...]:
    return tuple(Meal(event.time_s, event.value) for event in _once(exports, Kind.MEAL, left_out))


def merged_basal(records: Sequence[Sequence[BasalRate]]) -> tuple[BasalRate, ...]:
    """One pump runs at a time, so where records overlap the earlier in the list stands."""
    rates: list[BasalRate] = []
    covered: list[tuple[float, float]] = []
    for record in filter(None, records):
        rates += [rate for rate in record if not any(start <= rate.time_s <= end for start, end in covered)]
        covered.append((record[0].time_s, record[-1].time_s))
    return tuple(sorted(rates, key=lambda rate: rate.time_s))


def _in_time_order(exports: Sequence[Export], kind: Kind) -> Iterator[tuple[Event, Export]]:
    def series(export: Export) -> Iterator[tuple[Event, Export]]:
        return ((event, export) for event in export.events if event.kind is kind)

    return merge(*map(series, exports), key=lambda pair: pair[0].time_s)


def _once(exports: Sequence[Export], kind: Kind, left_out: Counter[str]) -> list[Event]:
    """A kept event stands for at most one event of each other file, so two real equal doses stay two."""
    kept: list[tuple[Event, Export, dict[Export, Event]]] = []
    for event, export in _in_time_order(exports, kind):
        first = bisect_left(kept, event.time_s - OTHER_SOURCE_S, key=lambda entry: entry[0].time_s)
        recent = kept[max(first, len(kept) - MOST_IN_REACH) :][::-1]
        copies = next((c for _, _, c in recent if _is_in_own_file(c.get(export), event, export)), None)
        if copies is None:
            others = (c for e, origin, c in recent if export not in c and _is_copy(e, origin, event, export))
            copies = next(others, None)
        if copies is None:
            kept.append((event, export, {export: event}))
        else:
            copies[export] = event._replace(tag=event.tag or copies.get(export, event).tag)
            left_out[f"copies of a {kind.name.lower()}"] += 1
    return sorted((event for event, _, _ in kept), key=lambda event: (event.time_s, event.value))


def _is_in_own_file(earlier: Event | None, event: Event, export: Export) -> bool:
    return earlier is not None and not export.is_history and is_repeat(earlier, event)


def is_repeat(earlier: Event, event: Event) -> bool:
    """Whether two events of one file are one, uploaded twice."""
    if earlier.value != event.value or (earlier.tag and event.tag and earlier.tag != event.tag):
        return False
    return event.time_s - earlier.time_s <= REPEATED_UPLOAD_S[event.kind]


def _is_copy(earlier: Event, origin: Export, event: Event, export: Export) -> bool:
    # A loop gives equal doses minutes apart, and two of its exports may meet between them.
    is_one_log = event.kind is Kind.BOLUS and origin.source == export.source
    in_reach = event.time_s - earlier.time_s <= (DROPPED_SECONDS_S if is_one_log else OTHER_SOURCE_S)
    return in_reach and abs(event.value - earlier.value) <= SAME_AMOUNT[event.kind]
