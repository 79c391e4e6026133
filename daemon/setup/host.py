"""The doctor's checks of the settings' sense, the model, the journal, the clock and the disk."""

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from bolusd.daemon.daily import iso_time
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.alarm_causes import LOW_DISK_BYTES
from bolusd.daemon.loop.controller.methods import starting_model
from bolusd.daemon.loop.controller.monitor import CLOCK_STEP_S, EARLIEST_REAL_TIME_S
from bolusd.daemon.loop.journal.store import Journal, JournalDamaged
from bolusd.daemon.loop.state.recorder import restore
from bolusd.daemon.settings import Settings
from bolusd.daemon.setup.finding import Finding, failed, ok, sentence, warning

TIME_ERROR = 5  # adjtimex's answer while nothing keeps the clock right
SET_CLOCK = "Turn network time on with `sudo timedatectl set-ntp true`, or use `timedatectl set-time`."


def check_settings(settings: Settings) -> Iterator[Finding]:
    limits, whose = settings.limits, f"For {settings.participant}. " if settings.participant else ""
    unattended = f" A meal over {limits.max_auto_carbs_g:g} g waits for a person."
    yield ok(
        "settings",
        f"{whose}Mode {settings.mode}; at most {limits.max_bolus_u:g} U a bolus and "
        f"{limits.max_iob_u:g} U on board.{unattended if settings.mode == 'auto' else ''}",
    )
    if settings.basal_u_per_h is None:
        yield warning(
            "settings",
            "There is no basal schedule, so insulin on board and the reservoir check are coarser.",
            "Copy the pump's schedule into `basal_u_per_h`.",
        )


def _check_method(settings: Settings) -> Finding:
    """The function is not loaded here, as doctor may run with more rights than the daemon."""
    source = str(settings.method).rpartition(":")[0]
    if source.endswith(".py") and not os.path.isfile(source):  # noqa: PTH113, as it must not raise
        return failed(
            "model", f"The setting `method` names {source}, which is not there.", "Correct the path."
        )
    if settings.follow_up:
        return warning(
            "model", "With `method` set, there are no follow-ups.", "Remove one of the two settings."
        )
    return ok("model", f"The setting `method` makes {settings.method} choose the doses.")


def check_model(settings: Settings) -> Iterator[Finding]:
    try:
        model = starting_model(settings)
    except (BadInput, OSError) as error:
        mend = (
            f"Put a model from `bolusd train` at {settings.model}, or have none there and give [calculator]."
        )
        yield failed("model", sentence(str(error).partition(". Make ")[0]), mend)
        return
    if settings.method:
        yield _check_method(settings)
    elif model is None:
        yield ok("model", f"There is none at {settings.model}, so the calculator doses.")
    elif model.validation.failed:
        found = "The model failed validation, so it gives only the habitual dose."
        yield warning("model", found, "Train again on more days.")
    else:
        yield ok("model", f"Method {model.name}, checksum {model.checksum[:8]}.")
    if model is None and settings.relearning:
        yield warning("model", "Relearning has no model to start from.", "Make one with `bolusd train`.")
    if model is None or model.use_carbs:
        for meal in settings.meals:
            if meal.carbs_g is None:
                found = f"The scheduled meal {meal.name!r} has no grams, and this method needs them."
                yield warning("model", found, "Give its `carbs_g`, or train with --no-carbs.")


def check_journal(settings: Settings, now_s: float) -> Iterator[Finding]:
    """Reads what the daemon reads as it starts. `bolusd replay` checks the whole."""
    if not os.path.lexists(settings.journal):
        yield ok("journal", f"The daemon will begin one at {settings.journal}.")
        return
    try:
        with closing(Journal(settings.journal)) as journal:
            restore(journal)
            last = journal.last_row()
    except JournalDamaged as error:
        found, _, mend = str(error).partition(". Move ")
        yield failed("journal", sentence(found), f"Move {mend}")
        return
    except (BadInput, Failure, OSError) as error:
        yield failed(
            "journal", sentence(error), "Check `journal` in the settings, and the file's permissions."
        )
        return
    size_mb = settings.journal.stat().st_size / 1e6
    yield ok("journal", f"{settings.journal} holds {last.seq if last else 0} entries in {size_mb:.1f} MB.")
    # Entries written during the look are later than `now_s`, and that is no fault.
    if last and last.time_s > now_s + 3 * CLOCK_STEP_S:
        found = f"The journal's last entry is dated ahead, at {iso_time(last.time_s, settings.zone)}."
        yield warning("clock", found, f"This clock was or is wrong. {SET_CLOCK}")


def check_clock(settings: Settings, now_s: float, is_synchronised: bool | None) -> Finding:
    time = iso_time(now_s, settings.zone)
    if now_s < EARLIEST_REAL_TIME_S:
        return failed("clock", f"It is not set: it shows {time}.", SET_CLOCK)
    if not is_synchronised:
        mend = "Run `sudo timedatectl set-ntp true`. With no network, fit a real-time clock."
        return warning("clock", f"It shows {time}, but is not known to follow network time.", mend)
    return ok("clock", f"{time}, following network time.")


def clock_is_synchronised() -> bool | None:
    """The kernel's own flag, as `timedatectl` shows it. None where the kernel will not say."""
    timex = ctypes.create_string_buffer(512)  # all zero, which only reads
    state = ctypes.CDLL(None).adjtimex(timex)
    return None if state < 0 else bool(state != TIME_ERROR)


def check_disk(settings: Settings) -> Finding:
    folder = next(path for path in settings.journal.parents if os.access(path, os.F_OK))
    free_bytes = shutil.disk_usage(folder).free
    if free_bytes < LOW_DISK_BYTES:
        mend = (
            f"Free at least {LOW_DISK_BYTES / 1e6:.0f} MB, with `sudo apt-get clean` or "
            "`sudo journalctl --vacuum-size=50M`. Never delete bolusd's journal."
        )
        return failed("disk", f"Only {free_bytes / 1e6:.0f} MB is free in {folder}.", mend)
    if (kind := _file_system(folder)) in ("tmpfs", "ramfs", "overlay"):
        mend = "Keep the journal on a real disk. On a Pi, turn the overlay file system off in raspi-config."
        return warning("disk", f"{folder} is on {kind}, which a power cut may empty.", mend)
    return ok("disk", f"{free_bytes / 1e9:.1f} GB is free in {folder}.")


def _file_system(folder: Path) -> str | None:
    device = folder.stat().st_dev
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
            return line.partition(" - ")[2].split()[0]
    return None
