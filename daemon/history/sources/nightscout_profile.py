"""Nightscout's profile, which alone holds the scheduled basal rates and the person's time zone."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.clocks.zones import find_zone
from bolusd.daemon.history.events import Event, Export, Kind
from bolusd.daemon.history.formats.json_records import Record, as_record, as_records, number_of, text_of
from bolusd.daemon.history.formats.tables import BadCell
from bolusd.daemon.history.sources.json_times import seconds_in
from bolusd.daemon.history.sources.nightscout import duration_s_of
from bolusd.safety.records import HOUR_S

DAY_S = 86400
STEP_S = 900  # schedules and offsets from UTC change on the quarter hour


class Schedule(NamedTuple):
    from_s: float
    rates: list[tuple[float, float]]  # (seconds after midnight, U/h), in order
    zone: tzinfo | None


def add_schedule(exports: Sequence[Export]) -> tzinfo | None:
    """Add the scheduled rates, over the days that have treatments. Returns the profile's zone."""
    schedules = _schedules(exports)
    times_s = sorted(e.time_s for export in exports for e in export.events if e.kind is not Kind.GLUCOSE)
    last_s = max((export.events[-1].time_s for export in exports if export.events), default=0)
    if schedules and times_s:
        exports[0].events += _rates(schedules, times_s, last_s, exports[0].options.zone or UTC)
        exports[0].events.sort(key=lambda event: event.time_s)
        if (early_days := int((schedules[0].from_s - times_s[0]) / DAY_S)) > 0:
            exports[0].notes["days before the first profile, for which its basal rates stand in"] = early_days
    for export in exports if not schedules else ():
        # With no rate to add it to, the extended part of a bolus stands whole at its start.
        export.events = [
            Event(e.time_s, Kind.BOLUS, e.value * e.duration_s / HOUR_S, tag="extended")
            if e.kind is Kind.EXTRA
            else e
            for e in export.events
        ]
    return _in_force(schedules, last_s).zone if schedules else None


def _in_force(schedules: Sequence[Schedule], time_s: float) -> Schedule:
    return schedules[max(bisect_right(schedules, time_s, key=lambda schedule: schedule.from_s) - 1, 0)]


def _schedules(exports: Sequence[Export]) -> list[Schedule]:
    records = [(_start_s(record), record, export) for export in exports for record in export.profiles]
    schedules: list[Schedule] = []
    records.sort(key=lambda entry: entry[0])
    version = next((record for _, record, _ in records if "eventtype" not in record), {})
    for start_s, record, export in records:
        try:
            version = version if "eventtype" in record else record
            store = as_record(version.get("store")) or {"": version}
            usual = text_of(version, "defaultprofile").lower()
            named = store.get(text_of(record, "profile").lower()) if "eventtype" in record else None
            profile = (
                record.get("profilejson") or named or store.get(usual) or next(iter(store.values()), None)
            )
            schedule = _schedule(start_s, as_record(profile), number_of(record, "percentage") or 100)
            duration_s = duration_s_of(record)
        except BadCell as error:
            raise BadInput(f"{export.name}: in a profile, {error}.") from None
        if schedule.rates:
            # A temporary switch goes back to what the last lasting change had set.
            lasting = schedules[-1] if schedules else None
            while schedules and schedules[-1].from_s >= start_s:
                schedules.pop()
            schedules.append(schedule)
            if duration_s and lasting:
                schedules.append(lasting._replace(from_s=start_s + duration_s))
    return schedules


def _start_s(record: Record) -> float:
    texts = (text_of(record, key) for key in ("startdate", "created_at", "date", "mills"))
    return (seconds_in(next(filter(None, texts), ""))[0] or 0) // 1


def _schedule(from_s: float, profile: Record, percentage: float) -> Schedule:
    rates = []
    for step in as_records(profile.get("basal")):
        clock = re.match(r"(\d\d?):(\d\d)", text_of(step, "time"))
        start_s = int(clock[1]) * HOUR_S + int(clock[2]) * 60 if clock else number_of(step, "timeasseconds")
        rates.append((start_s or 0, (number_of(step, "value") or 0) * percentage / 100))
    return Schedule(from_s, sorted(rates), find_zone(text_of(profile, "timezone")))


def _rates(
    schedules: Sequence[Schedule], times_s: Sequence[float], last_s: float, zone: tzinfo
) -> Iterator[Event]:
    """An event at each change of rate."""
    days = {int(time_s // DAY_S) + step for time_s in times_s for step in (0, 1)}
    moments_s = {float(day * DAY_S + step_s) for day in days for step_s in range(0, DAY_S, STEP_S)}
    moments_s.update([times_s[0]], (schedule.from_s for schedule in schedules))
    last_rate = None
    for time_s in sorted(time_s for time_s in moments_s if times_s[0] <= time_s <= last_s):
        schedule = _in_force(schedules, time_s)
        clock = datetime.fromtimestamp(time_s, schedule.zone or zone)
        since_midnight_s = clock.hour * HOUR_S + clock.minute * 60
        rate = schedule.rates[bisect_right(schedule.rates, since_midnight_s, key=lambda step: step[0]) - 1][1]
        if rate != last_rate:
            yield Event(time_s, Kind.RATE, rate)
        last_rate = rate
