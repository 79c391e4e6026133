"""From a wall clock to UTC, through the hour that autumn repeats and the one that spring skips."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from functools import cache
from itertools import groupby, pairwise
from zoneinfo import ZoneInfo, available_timezones

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.clocks.dates import AmbiguousDate, parse_times
from bolusd.daemon.history.clocks.spoilt_times import WallTime, refuse_folded_days, refuse_swapped_days
from bolusd.daemon.history.events import Event, Export, Kind

STEP_BACK_S = 300  # a clock that goes back by more than this has been set
SAME_SLOT_S = 45
FEW_ROWS = 50


@cache
def find_zone(name: str) -> tzinfo | None:
    """A zone by its name in any letter case, or a fixed offset such as +01:00."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    with suppress(KeyError, ValueError, OSError, RecursionError):
        if re.fullmatch(r"[-+]\d\d:?\d\d", name):
            return datetime.strptime(name, "%z").tzinfo
        return ZoneInfo(name)
    return next((ZoneInfo(known) for known in available_timezones() if known.lower() == name.lower()), None)


def daily_stamps(exports: Sequence[Export]) -> list[str]:
    """About one time from each day of these files, as written."""
    stamps = (stamp for export in exports for stamp in export.stamps if isinstance(stamp, str))
    return list({stamp.partition(":")[0][:-2]: stamp for stamp in stamps}.values())


def place_in_time(export: Export, others: Sequence[str]) -> None:
    """Give each event its time, in whole seconds, and sort them. `others` are its source's `daily_stamps`."""
    parsed = iter(_parse(export, others))
    times = [next(parsed) if isinstance(stamp, str) else stamp for stamp in export.stamps]
    refuse_swapped_days(_wall_times(export, times), export.name, export.options.date_order is not None)
    refuse_folded_days(_wall_times(export, times), export.name)
    times_s = [_first_instant_s(export, index, time) for index, time in enumerate(times)]
    order = list(range(len(times)))
    if sum((later > earlier) - (later < earlier) for earlier, later in pairwise(times_s)) < 0:
        order.reverse()
    last_glucose = 0.0
    for repeat_s, group in groupby(order, key=lambda index: _repeat_s(times[index], export.options.zone)):
        run = list(group)
        if repeat_s > 0:
            export.notes["events in the hour that autumn repeats, placed by their order and trend"] += len(
                run
            )
            for index in _second_pass(run, times_s, export.events, last_glucose):
                times_s[index] += repeat_s
        elif repeat_s < 0:
            export.notes["events in the hour that spring skips, read as winter time"] += len(run)
        readings = (export.events[i].value for i in reversed(run) if export.events[i].kind is Kind.GLUCOSE)
        last_glucose = next(readings, last_glucose)
    for index, time_s in enumerate(times_s):  # in place, as there may be millions
        export.events[index] = Event(time_s // 1, *export.events[index][1:])
    export.events = [export.events[index] for index in sorted(order, key=times_s.__getitem__)]


def _parse(export: Export, others: Sequence[str]) -> list[datetime]:
    cells = [stamp for stamp in export.stamps if isinstance(stamp, str)]
    lines = [line for line, stamp in zip(export.lines, export.stamps, strict=True) if isinstance(stamp, str)]
    order = export.options.date_order

    def with_siblings() -> list[datetime]:
        return parse_times([*cells, *others], lines + [0] * len(others), export.name, order)[: len(cells)]

    # The other files of the export tell day from month better than a few rows do, or than none can.
    if 0 < len(cells) < FEW_ROWS:
        with suppress(BadInput):
            return with_siblings()
    try:
        return parse_times(cells, lines, export.name, order)
    except AmbiguousDate:
        with suppress(BadInput):
            return with_siblings()
        raise


def _wall_times(export: Export, times: Sequence[datetime | float]) -> Iterator[WallTime]:
    """Spreadsheets leave a time with an offset alone."""
    for time, stamp, line, event in zip(times, export.stamps, export.lines, export.events, strict=True):
        if isinstance(time, datetime) and time.tzinfo is None:
            yield WallTime(time, str(stamp), line, event.kind)


def _first_instant_s(export: Export, index: int, time: datetime | float) -> float:
    if not isinstance(time, datetime):
        return time
    if time.tzinfo is not None:
        return time.timestamp()
    if export.options.zone is None:
        raise BadInput(
            f"{export.name}, line {export.lines[index]}: the times have no zone; "
            "give that of the device's clock, such as --timezone Europe/Paris."
        )
    return time.replace(tzinfo=export.options.zone).timestamp()


def _repeat_s(time: datetime | float, zone: tzinfo | None) -> float:
    """How much later the clock showed this time again; negative for a time that it skipped."""
    if not isinstance(time, datetime) or time.tzinfo is not None or zone is None:
        return 0
    first, second = zone.utcoffset(time), zone.utcoffset(time.replace(fold=1))
    return 0 if first is None or second is None else (first - second).total_seconds()


def _second_pass(run: list[int], times_s: list[float], events: list[Event], last_glucose: float) -> list[int]:
    """Which of these neighbouring rows belong to the second time that the clock showed this hour."""
    for position, (earlier, later) in enumerate(pairwise(run), start=1):
        if times_s[later] < times_s[earlier] - STEP_BACK_S:
            return run[position:]
    # Sorted by the clock, the two hours alternate. Of each pair, the first hour's continues the trace.
    slots: list[list[int]] = []
    for index in run:
        if events[index].kind in (Kind.GLUCOSE, Kind.MARKER):
            if not slots or times_s[index] - times_s[slots[-1][0]] > SAME_SLOT_S:
                slots.append([])
            slots[-1].append(index)
    second = []
    for slot in slots:
        slot.sort(key=lambda index: abs(events[index].value - last_glucose))
        last_glucose = events[slot[0]].value
        second += slot[(len(slot) + 1) // 2 :]
    return second
