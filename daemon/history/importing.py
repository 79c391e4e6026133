"""Turns exports and histories into one history."""

import gc
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo
from itertools import groupby
from pathlib import Path

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history import merge, second_tries
from bolusd.daemon.history.basal import delivered
from bolusd.daemon.history.clocks.zones import daily_stamps, place_in_time
from bolusd.daemon.history.events import HISTORY, Event, Export, Kind, Options
from bolusd.daemon.history.formats.inputs import ZIP_FAULTS, damaged, open_inputs
from bolusd.daemon.history.formats.workbook import NeedsExtra
from bolusd.daemon.history.records import History
from bolusd.daemon.history.sources import nightscout, nightscout_profile, tidepool
from bolusd.daemon.history.sources.recognise import read_input
from bolusd.safety.records import BasalRate

KNOWN = "Nightscout, Dexcom Clarity, LibreView, CareLink, Tidepool, Glooko or Tandem"
NO_HEADER = "none of their headers or records is in it (if it is translated, export it in English)"
UNREAD_WORKBOOKS = "workbooks that were not read; for them, install bolusd with the extra `xlsx`"
NO_ZONE = "exports with no local time, taken to be in UTC; give --timezone"
OTHER_ZONE = "exports that state another local time than --timezone, which was used instead"
ZONE_NOTES = (NO_ZONE, OTHER_ZONE)
DAY_S = 86400
YEAR_S = 366 * DAY_S


@dataclass
class Imported:
    history: History = field(default_factory=History)
    exports: list[Export] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # files of no known kind, found in a folder or ZIP
    originals: list[Path] = field(default_factory=list)  # inputs that hold more than a history can
    left_out: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)


def import_files(paths: Sequence[Path], options: Options) -> Imported:
    """Read each file's events, correct them source by source, and merge the sources."""
    imported = Imported()
    gc.disable()  # events form no cycles, so searching millions of them only costs time
    try:
        _read(paths, options, imported)
        for source, exports in groupby(imported.exports, key=lambda export: export.source):
            if source != HISTORY:
                _correct(list(exports))
        _merge(imported, options.zone)
    except MemoryError:
        del imported
        raise Failure("not enough memory for this import. Export a shorter period.") from None
    finally:
        gc.enable()
    return imported


def _read(paths: Sequence[Path], options: Options, imported: Imported) -> None:
    lacking: NeedsExtra | None = None
    for file in open_inputs(paths):
        try:
            parts = read_input(file, options)
        except ZIP_FAULTS:
            raise damaged(file.name) from None
        except NeedsExtra as error:
            if file.was_named:
                raise
            lacking, parts = error, [Export(file.name, options)]
            imported.notes[UNREAD_WORKBOOKS] += 1
        known = [export for export in parts if export.source]
        if file.was_named and not known:
            cause = NO_HEADER if any(export.line for export in parts) else "it is empty"
            raise BadInput(f"{file.name} is neither a history nor an export of {KNOWN}: {cause}.")
        imported.exports += known
        imported.ignored += [part.name for part in parts if not part.source and (part.line or not known)]
        is_plain_history = known and known[0].is_history and not known[0].has_more_columns
        if not is_plain_history or file.is_packed or file.is_workbook:
            imported.originals.append(file.path)
    if not imported.exports:
        named = ", ".join(map(str, paths))
        raise lacking or BadInput(f"{named} holds neither a history nor an export of {KNOWN}.")
    # What is already in a history stands, so importing the same files into it again changes nothing.
    imported.exports.sort(key=lambda export: (not export.is_history, export.source))


def _correct(exports: Sequence[Export]) -> None:
    """Bring the events of one source's files to UTC and mg/dL, and drop what a later entry replaced."""
    stamps = daily_stamps(exports)
    for export in exports:
        factor = export.mg_dl_per_unit()
        place_in_time(export, stamps)
        for index, event in enumerate(export.events):
            if event.kind is Kind.GLUCOSE:
                if factor != 1 or event.value % 1:
                    export.events[index] = Event(event.time_s, Kind.GLUCOSE, round(event.value * factor, 1))
            elif event.kind is Kind.MARKER:
                export.events[index] = event._replace(kind=Kind.GLUCOSE)
        if export.finish:
            export.finish(export)
        if endless := sum(event.duration_s > YEAR_S for event in export.events):
            export.left_out["basal rates and extended boluses said to last over a year"] += endless
            export.events = [event for event in export.events if event.duration_s <= YEAR_S]
        export.stamps, export.lines = [], []
    if exports[0].source in (nightscout.SOURCE, tidepool.SOURCE):  # the others come from a pump's final log
        second_tries.drop_first_uploads(exports)
    second_tries.count_meals_once(exports)


def _merge(imported: Imported, zone: tzinfo | None) -> None:
    exports, left_out = imported.exports, imported.left_out
    profile_zone = nightscout_profile.add_schedule([e for e in exports if e.source == nightscout.SOURCE])
    history = History(
        merge.merged_readings(exports, left_out),
        merge.merged_boluses(exports, left_out),
        merge.merged_meals(exports, left_out),
        merge.merged_basal(_basal_records(imported)),
    )
    imported.history = replace(history, utc_offsets=_utc_offsets(imported, history, zone or profile_zone))
    if zone and (others := sum(_states_another_time(export, zone, profile_zone) for export in exports)):
        imported.notes[OTHER_ZONE] = others
    for export in exports:
        left_out.update(export.left_out)
        imported.notes.update(export.notes)


def _states_another_time(export: Export, zone: tzinfo, profile_zone: tzinfo | None) -> bool:
    """Judged at its first time. Many uploaders write an offset of 0 wherever they are."""
    stated = next((pair for pair in export.utc_offsets if pair[1]), None)
    if not stated and profile_zone and export.source == nightscout.SOURCE and export.events:
        stated = (time_s := export.events[0].time_s, _offset_s(time_s, profile_zone))
    return not export.is_history and stated is not None and stated[1] != _offset_s(stated[0], zone)


def _offset_s(time_s: float, zone: tzinfo) -> int:
    return int((datetime.fromtimestamp(time_s, zone).utcoffset() or timedelta()).total_seconds())


def _basal_records(imported: Imported) -> list[list[BasalRate]]:
    records = []
    for _, group in groupby(imported.exports, key=lambda export: export.source):
        exports = list(group)
        if exports[0].is_history:
            records += [
                [BasalRate(e.time_s, e.value) for e in x.events if e.kind is Kind.RATE] for x in exports
            ]
        else:
            events = sorted((e for export in exports for e in export.events), key=lambda e: e.time_s)
            records.append(delivered(events, imported.left_out, imported.notes))
    return records


def _utc_offsets(imported: Imported, history: History, zone: tzinfo | None) -> tuple[tuple[float, int], ...]:
    """A history keeps its own offsets. Other events take the zone's, or else those that their files state."""
    offsets: dict[float, int] = {}
    exports = [export for export in imported.exports if not export.is_history]
    if zone is not None and exports:
        for series in (history.readings, history.boluses, history.meals, history.basal):
            offsets.update((event.time_s, _offset_s(event.time_s, zone)) for event in series)
    else:
        stated = [(time_s // 1, offset_s) for export in exports for time_s, offset_s in export.utc_offsets]
        # Many uploaders write 0 wherever they are.
        local_days = {
            time_s // DAY_S + step for time_s, offset_s in stated if offset_s for step in (-1, 0, 1)
        }
        offsets.update(pair for pair in stated if pair[1] or pair[0] // DAY_S not in local_days)
        if exports and not local_days:
            imported.notes[NO_ZONE] += len(exports)
    for export in reversed(imported.exports):
        if export.is_history:
            offsets.update(export.utc_offsets)
    runs = groupby(sorted(offsets), key=offsets.__getitem__)
    return tuple((next(times_s), offset_s) for offset_s, times_s in runs)
