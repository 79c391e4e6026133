"""What a supervisor must be told. An alarm stands until its cause is gone or someone acknowledges it."""

import logging
import shutil
from collections.abc import Iterator
from dataclasses import replace

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.book import Book
from bolusd.daemon.loop.entries import Alarm, Alarms, Source
from bolusd.daemon.loop.ledger import Ledger
from bolusd.daemon.loop.watch import Watch
from bolusd.daemon.settings import Settings
from bolusd.safety.delivery import Stage
from bolusd.safety.gate import Snapshot, standing_refusals
from bolusd.safety.glucose import read_trace
from bolusd.safety.records import MINUTE_S, MU_PER_U

log = logging.getLogger(__name__)

# The journal grows by well under 1 MB a day, so this leaves months unless something else fills the disk.
LOW_DISK_BYTES = 200_000_000
FUTURE_ALARM_S = 30 * MINUTE_S

# The gate's findings that are alarms too, and under which name.
ALARM_OF_REASON = {
    "low_glucose": "low_glucose",
    "sensor_error": "sensor_error",
    "no_glucose": "cgm_silent",
    "stale_glucose": "cgm_silent",
    "no_pump": "pump_silent",
    "pump_history_stale": "pump_silent",
    "pump_alarm": "pump_alarm",
    "pump_suspended": "pump_suspended",
    "pump_history_unreadable": "pump_history",
    "reservoir_drop": "reservoir_drop",
    "reservoir_rise": "pump_history",
    "pump_clock": "wrong_clock",
    "clock_unset": "wrong_clock",
    "clock_stepped": "wrong_clock",
    "journal_failing": "journal_failing",
}


def update_alarms(settings: Settings, book: Book, watch: Watch) -> None:
    snapshot, ledger = watch.snapshot(), book.ledger
    causes = dict(
        (
            *_gate_causes(settings, snapshot),
            *_meal_causes(ledger),
            *_supply_causes(settings, ledger, snapshot),
        )
    )
    before = {alarm.code: alarm for alarm in ledger.alarms}
    # A low does not end because the sensor falls silent or gives an error.
    if "low_glucose" in before and causes.keys() & {"cgm_silent", "sensor_error"}:
        causes.setdefault("low_glucose", before["low_glucose"].message)
    alarms = tuple(
        replace(before[code], message=message) if code in before else Alarm(code, message, snapshot.now_s)
        for code, message in causes.items()
    )
    if causes.keys() == before.keys():
        ledger.alarms = alarms  # only the figures in the messages move, which is not worth a write
        return
    for code in causes.keys() - before.keys():
        log.warning("alarm %s: %s", code, causes[code])
    book.note(Alarms(alarms))


def acknowledge(book: Book, code: str, by: str) -> None:
    alarms = book.ledger.alarms
    if code not in (alarm.code for alarm in alarms):
        raise BadInput(f"there is no alarm {code!r}; `bolusd status` lists those that stand")
    book.note(
        Alarms(tuple(replace(alarm, acknowledged_by=by) if alarm.code == code else alarm for alarm in alarms))
    )


def _gate_causes(settings: Settings, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    trace = read_trace(snapshot.readings, snapshot.now_s, settings.limits)
    for reason in (*standing_refusals(trace, snapshot, settings.limits), *trace.doubts):
        if reason.code == "falling_fast":
            yield "falling_glucose", "Glucose is falling fast towards a low. Have rescue food ready."
        elif reason.code in ALARM_OF_REASON:
            yield ALARM_OF_REASON[reason.code], reason.message


def _meal_causes(ledger: Ledger) -> Iterator[tuple[str, str]]:
    for attempt in ledger.unsettled:
        if attempt.delivery.stage is Stage.UNCERTAIN:
            dose_u = attempt.delivery.programmed_mu / MU_PER_U
            yield (
                "uncertain_delivery",
                f"The pump may or may not have given {dose_u:g} U. Do not repeat it; look at the pump.",
            )
    if any(case.decided.source is Source.SCHEDULED for case in ledger.proposals):
        yield "scheduled_meal", "A scheduled meal is waiting. Confirm it if it is being eaten, or cancel it."
    if ledger.uncovered:
        yield (
            "uncovered_meal",
            "A meal got no insulin. It is proposed once more when glucose allows; cancel it if not eaten.",
        )
    if any(case.decided.source is Source.SECOND_OFFER for case in ledger.proposals):
        yield (
            "second_offer",
            "The uncovered meal now has a proposal. Confirm it if the meal was eaten, or cancel it.",
        )


def _supply_causes(settings: Settings, ledger: Ledger, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    pump = snapshot.rig.pump if snapshot.rig else None
    if pump and pump.reservoir_mu < settings.low_reservoir_u * MU_PER_U:
        yield "low_reservoir", f"The reservoir holds {pump.reservoir_mu / MU_PER_U:g} U. Refill it soon."
    if any(snapshot.now_s - came_s < FUTURE_ALARM_S for came_s in ledger.set_aside.values()):
        yield "future_reading", "A CGM reading dated in the future was set aside. Check the clocks."
    try:
        free_bytes = shutil.disk_usage(settings.journal.parent).free
    except OSError:
        free_bytes = 0
    if free_bytes < LOW_DISK_BYTES:
        yield (
            "disk_filling",
            f"The journal's disk has {free_bytes / 1e6:.0f} MB free. Free space: a full disk stops dosing.",
        )
