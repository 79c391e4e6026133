"""The files that a bench keeps in its folder."""

import fcntl
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import write_text
from bolusd.hil.bench.wearer import Wearer
from bolusd.hil.devices.pump import Bolus
from bolusd.safety.records import MU_PER_U

MARKER = ".bolusd-bench"
SETTINGS = "bolusd.toml"
MODEL = "model.json"
HISTORY = "history.csv"
JOURNAL = "journal.sqlite"
DELIVERED = "delivered.jsonl"
EATEN = "eaten.txt"
PUMP_COMMANDS = "pump-commands.jsonl"
MAX_MEAL_G = 250

Table = Mapping[str, object]


@contextmanager
def claimed(path: Path) -> Iterator[Path]:
    """The folder, for this bench alone. A real rig's settings, model and journal are never touched."""
    folder = path.resolve()
    if not str(folder).isprintable():
        raise BadInput("the folder's name must be printable text")
    try:
        theirs = [name for name in (SETTINGS, MODEL, HISTORY, JOURNAL) if (folder / name).exists()]
        if theirs and not (folder / MARKER).exists():
            raise BadInput(
                f"{folder / theirs[0]} is not the bench's and would be replaced; name another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        marker = (folder / MARKER).open("a")
    except OSError as error:
        raise BadInput(f"cannot use {folder} as the bench's folder: {error.strerror}") from None
    with marker:
        if not _lock(marker.fileno()):
            raise BadInput(f"another bench is running in {folder}")
        yield folder


def begin(folder: Path, wearer: Wearer) -> None:
    """Set an earlier run's records aside, unless its daemon still runs: then the pump remembers its doses."""
    if _daemon_is_running(folder):
        _remember_doses(folder / DELIVERED, wearer)
    elif (folder / JOURNAL).exists() or _size(folder / DELIVERED):
        aside = next(path for number in count(1) if not (path := folder / f"earlier-{number}").exists())
        aside.mkdir()
        for name in (JOURNAL, f"{JOURNAL}-journal", DELIVERED, PUMP_COMMANDS):
            if (folder / name).exists():
                (folder / name).rename(aside / name)
        print(f"The records of an earlier run are now in {aside}.", file=sys.stderr)
    (folder / DELIVERED).touch()
    (folder / EATEN).write_text("")


def note_delivery(folder: Path, bolus: Bolus) -> None:
    time = datetime.fromtimestamp(bolus.time_s, UTC).isoformat(timespec="seconds")
    line = {"time": time, "programmed_u": bolus.programmed_mu / MU_PER_U, "source": bolus.source}
    with (folder / DELIVERED).open("a") as file:
        file.write(json.dumps(line) + "\n")
        file.flush()
        os.fsync(file.fileno())


def take_meals(folder: Path) -> list[float]:
    """The grams that the user has asked the patient to eat since the last call."""
    if not _size(folder / EATEN):
        return []
    with (folder / EATEN).open("r+", encoding="utf-8-sig", errors="replace") as file:
        words = file.read(1000).split()
        file.truncate(0)
    meals_g = [float(word) for word in words if word.isdecimal() and float(word) <= MAX_MEAL_G]
    if len(meals_g) < len(words):
        print(f"{EATEN} takes whole grams from 0 to {MAX_MEAL_G}; the rest was ignored.", file=sys.stderr)
    return meals_g


def write_settings(
    folder: Path, wearer: Wearer, devices: Mapping[str, Table], portable: bool = False
) -> Path:
    """Paths are absolute, so that the file can be copied; or, if `portable`, so that the folder can."""
    person = wearer.patient.person
    tables: dict[str, Table] = {
        "": {
            "mode": "confirm",
            "timezone": "UTC",
            "basal_u_per_h": wearer.pump.basal_u_per_h,
            "model": folder / MODEL,
            "journal": folder / JOURNAL,
            "socket": folder / "control.sock",
        },
        "limits": {"max_bolus_u": 15, "max_iob_u": 20},
        "calculator": {
            "carb_ratio_g_per_u": person.carb_ratio_g_per_u,
            "correction_mg_dl_per_u": round(person.settable_correction_mg_dl_per_u),
        },
        **devices,
    }
    lines = ["# Written by the bench for a virtual patient. Never use it for a person.\n"]
    for name, table in tables.items():
        lines.append(name and f"\n[{name}]\n")
        for key, value in table.items():
            if isinstance(value, Path) and portable and value.is_relative_to(folder):
                value = value.relative_to(folder)
            if value is not None:
                lines.append(f"{key} = {json.dumps(value, default=str, ensure_ascii=False)}\n")
    write_text(folder / SETTINGS, lines)
    return folder / SETTINGS


def _remember_doses(path: Path, wearer: Wearer) -> None:
    try:
        for bolus in map(json.loads, path.read_text().splitlines()):
            time_s = datetime.fromisoformat(bolus["time"]).timestamp()
            wearer.pump.preload(time_s, round(bolus["programmed_u"] * MU_PER_U))
    except (ValueError, KeyError, TypeError):
        raise BadInput(f"{path} is damaged; stop the daemon to begin a new run") from None


def _daemon_is_running(folder: Path) -> bool:
    path = folder / f"{JOURNAL}.lock"
    if not path.exists() or not (folder / DELIVERED).exists():
        return False
    with path.open() as lock:
        return not _lock(lock.fileno())


def _lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
