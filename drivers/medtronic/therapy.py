"""What a timeline says about insulin and alarms."""

import math
from collections.abc import Sequence

from bolusd.drivers.medtronic import history
from bolusd.drivers.medtronic.history import Kind
from bolusd.drivers.medtronic.messages import Model
from bolusd.drivers.medtronic.timeline import Entry
from bolusd.safety.records import BasalRate, Dose, PumpBolus, TempBasal

ALARMS = {
    0x03: "battery out too long",
    0x04: "no delivery",
    0x05: "battery flat",
    0x06: "auto off",
    0x10: "reset",
    0x34: "error A52",
    0x3B: "button error",
    0x3E: "empty reservoir",
    0x67: "low glucose suspend",
}


def boluses(entries: Sequence[Entry], model: Model, since_s: float) -> tuple[PumpBolus, ...]:
    found = []
    for entry in _of(entries, Kind.BOLUS):
        record, fields = entry.record, history.bolus_fields(entry.record, model)
        # A stamp comes round again when the clock is set back; the place on the page tells such twins apart.
        key = f"{record.stamp_s}-{fields.programmed_mu}-{record.offset}"
        if entry.time_s + fields.duration_s >= since_s:
            found.append(
                PumpBolus(key, entry.time_s, fields.programmed_mu, fields.delivered_mu, fields.duration_s)
            )
    return tuple(sorted(found, key=lambda bolus: bolus.time_s))


def temp_basals(entries: Sequence[Entry], since_s: float, now_s: float) -> tuple[TempBasal, ...]:
    """Spans up to `now_s`. A temporary rate's timer runs on through a suspension."""
    spans = []
    rate, amount, is_percent = (0.0, False), 0.0, False
    from_s, temp_end_s, suspended = -math.inf, -math.inf, False
    for entry in [*_of(entries, Kind.TEMP_RATE, Kind.TEMP_DURATION, Kind.SUSPEND, Kind.RESUME), None]:
        time_s = max(min(entry.time_s, now_s) if entry else now_s, from_s)
        span = TempBasal(from_s, min(time_s, temp_end_s), amount, is_percent)
        spans.append(TempBasal(from_s, time_s, 0.0) if suspended else span)
        from_s = time_s
        if entry is None:
            break
        if entry.record.kind == Kind.TEMP_RATE:
            rate = history.temp_rate(entry.record)
        elif entry.record.kind == Kind.TEMP_DURATION:
            (amount, is_percent), temp_end_s = rate, time_s + history.temp_duration_s(entry.record)
        else:
            suspended = entry.record.kind == Kind.SUSPEND
    return tuple(span for span in spans if span.end_s > max(span.start_s, since_s))


def scheduled_basal(entries: Sequence[Entry], since_s: float) -> tuple[BasalRate, ...]:
    """Only new pumps log their schedule. The rate that held at `since_s` comes first."""
    rates = [BasalRate(e.time_s, history.segment_u_per_h(e.record)) for e in _of(entries, Kind.BASAL_SEGMENT)]
    rates.sort(key=lambda rate: rate.time_s)
    earlier = sum(rate.time_s <= since_s for rate in rates)
    return tuple(rates[max(earlier - 1, 0) :])


def primes(entries: Sequence[Entry], since_s: float) -> tuple[Dose, ...]:
    return tuple(
        Dose(e.time_s, history.prime_u(e.record)) for e in _of(entries, Kind.PRIME) if e.time_s >= since_s
    )


def rewinds_s(entries: Sequence[Entry], since_s: float) -> tuple[float, ...]:
    return tuple(entry.time_s for entry in _of(entries, Kind.REWIND) if entry.time_s >= since_s)


def standing_alarm(entries: Sequence[Entry]) -> str | None:
    """The oldest models log no clearing, so a later prime or bolus also shows an alarm dealt with."""
    alarm = None
    for entry in _of(entries, Kind.ALARM, Kind.ALARM_CLEARED, Kind.PRIME, Kind.BOLUS):
        if entry.record.kind == Kind.ALARM:
            alarm = entry
        # The record of the very bolus that the alarm stopped can be written after it.
        elif alarm and (entry.record.kind != Kind.BOLUS or entry.time_s > alarm.time_s):
            alarm = None
    if alarm is None:
        return None
    code = history.alarm_code(alarm.record)
    return ALARMS.get(code, f"alarm {code}")


def _of(entries: Sequence[Entry], *kinds: Kind) -> list[Entry]:
    return [entry for entry in entries if entry.record.kind in kinds]
