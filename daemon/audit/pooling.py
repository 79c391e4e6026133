"""Reads several participants' exports, and sorts them into arms."""

import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from bolusd.daemon.audit.manifest import FILE_NAME, read_manifest
from bolusd.daemon.audit.period import Period
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.history.records import History
from bolusd.daemon.reports.metrics import trace_metrics
from bolusd.daemon.reports.pooled import Arm, Participant
from bolusd.daemon.units import MG_DL
from bolusd.safety.records import HOUR_S, MINUTE_S

UNKNOWN_ARM = "unknown"


class Pool(NamedTuple):
    arms: list[Arm]
    unit: str  # the one that all the exports share, or else mg/dL
    notes: list[str]


class _Export(NamedTuple):
    folder: Path
    participant: str
    arm: str
    start_s: float
    end_s: float
    history: History  # only the period's readings
    unit: str


def pool(folders: Sequence[tuple[str | None, Path]]) -> Pool:
    """Each folder comes with its arm. Without one, its arm is the method that dosed."""
    notes: list[str] = []
    exports = [_read(arm, folder, notes) for arm, folder in folders]
    for one, other in combinations(exports, 2):
        is_same = one.participant == other.participant or one.folder.samefile(other.folder)
        if is_same and max(one.start_s, other.start_s) < min(one.end_s, other.end_s):
            raise BadInput(
                f"{one.folder} and {other.folder} both hold {one.participant} over the same time, which would "
                "count twice. Name each export once, or part them with --from and --to."
            )
    arms: dict[str, dict[str, list[_Export]]] = {}
    for export in exports:
        if trace_metrics(export.history.readings, export.start_s, export.end_s) is None:
            raise BadInput(f"{export.folder} has no CGM reading in its period. Leave it out.")
        arms.setdefault(export.arm, {}).setdefault(export.participant, []).append(export)
    units = {export.unit for export in exports}
    return Pool(
        [Arm(name, [_participant(own) for own in people.values()]) for name, people in arms.items()],
        units.pop() if len(units) == 1 else MG_DL,
        notes,
    )


def _read(arm: str | None, folder: Path, notes: list[str]) -> _Export:
    if not (folder / "history.csv").is_file():
        raise BadInput(f"{folder} is not a folder that `bolusd export` wrote: it has no history.csv.")
    history, name = read_history(folder / "history.csv"), Path(os.path.realpath(folder)).name
    if (folder / FILE_NAME).exists():
        manifest = read_manifest(folder / FILE_NAME)
        name, (start_s, end_s), unit = manifest.participant or name, manifest.period_s, manifest.units
        if arm is None and len(manifest.methods) > 1:
            notes.append(f"{name} was dosed by several methods, and stands under the most used.")
        arm = arm or next(iter(manifest.methods), None)
    else:
        notes.append(
            f"{name} has no {FILE_NAME}, so all its readings count, even those from before the trial."
        )
        times_s = [reading.time_s for reading in history.readings] or [0]
        start_s, end_s, unit = times_s[0], times_s[-1] + 5 * MINUTE_S, MG_DL
    during = Period(start_s, end_s).trace_of(history)
    return _Export(folder, name, arm or UNKNOWN_ARM, start_s, end_s, during, unit)


def _participant(exports: Sequence[_Export]) -> Participant:
    """One person's periods in one arm count as one. The time between them is not missing data."""
    readings = [reading for export in exports for reading in export.history.readings]
    start_s, end_s = min(export.start_s for export in exports), max(export.end_s for export in exports)
    length_s = sum(export.end_s - export.start_s for export in exports)
    metrics = trace_metrics(readings, start_s, end_s)
    assert metrics is not None
    metrics["present_pct"] = min(metrics["present_pct"] * (end_s - start_s) / length_s, 100)
    return Participant(
        exports[0].participant, length_s / (24 * HOUR_S), metrics, [e.history for e in exports]
    )
