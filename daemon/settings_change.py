"""Notices that the settings file no longer says what the running daemon goes by."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bolusd.daemon.daily import rises_anywhere
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import read_text
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import MAX_BYTES, Settings, parse_settings
from bolusd.safety.limits import BOUNDS, FOLLOW_UP_SHARE

MODES_STRICTEST_FIRST = ("advise", "confirm", "auto")
# A later peak and a longer action both count more insulin on board. Every other limit is stricter lower.
STRICTER_HIGHER = frozenset({"low_mg_dl", "min_interval_min", "insulin_peak_min", "insulin_duration_h"})
RESTART = "Restart the daemon to put them in force."


@dataclass(frozen=True, slots=True)
class SettingsChange:
    keys: tuple[str, ...]
    message: str
    holds_dosing: bool
    forbids_low_guard: bool = False


class SettingsFile:
    """Only the real daemon has one, so a simulation reads no file."""

    def __init__(self, path: Path, running: Settings) -> None:
        self._path, self._running = path, running
        self._text: str | None = None
        self._change: SettingsChange | None = None

    def change(self) -> SettingsChange | None:
        """It reads the text, as a file's date can miss an edit, and parses it only if it is new."""
        try:
            text = read_text(self._path, MAX_BYTES)
            if text != self._text:
                self._change, self._text = compare(self._running, parse_settings(text, self._path)), text
        except (BadInput, OSError):
            # It may hold a stricter limit. The guard goes on, as it can only withhold insulin.
            message = (
                "The settings file cannot be read now, so dosing is held. "
                "Mend it, or put it back as it was; `bolusd doctor` names the fault."
            )
            return SettingsChange((), message, holds_dosing=True)
        return self._change


def compare(running: Settings, written: Settings) -> SettingsChange | None:
    before, after = dict(_flat(to_plain(running))), dict(_flat(to_plain(written)))
    keys = tuple(key for key in before | after if before.get(key) != after.get(key))
    if not keys:
        return None
    if stricter := list(_stricter(running, written)):
        message = f"Dosing is held, as the settings file has changed in {', '.join(stricter)}. {RESTART}"
    else:
        message = (
            f"The settings file has changed in {', '.join(keys)}, and the old values still apply. {RESTART}"
        )
    forbids_low_guard = running.low_guard and (not written.low_guard or written.mode == "advise")
    if forbids_low_guard:
        message += " The low guard will not stop the basal again."
    return SettingsChange(keys, message, bool(stricter), forbids_low_guard)


def _stricter(running: Settings, written: Settings) -> Iterator[str]:
    """The keys under whose new values a dose could be smaller, or not be given."""
    if MODES_STRICTEST_FIRST.index(written.mode) < MODES_STRICTEST_FIRST.index(running.mode):
        yield "mode"
    for key in BOUNDS:
        before, after = _limit(running, key), _limit(written, key)
        is_stricter = after > before if key in STRICTER_HIGHER else after < before
        if is_stricter and getattr(running.limits, key) != getattr(written.limits, key):
            yield f"limits.{key}"
    yield from (k for k in ("follow_up", "remote_meals") if getattr(running, k) and not getattr(written, k))
    # These say who is dosed, through what and by which method, so no new value is a looser one.
    for key in ("participant", "pump", "cgm", "model"):
        if getattr(running, key) not in (None, getattr(written, key)):
            yield key
    if "mqtt" in (running.cgm.transport, running.pump.transport) and _rig_at(running) != _rig_at(written):
        yield "mqtt"
    if running.method != written.method:
        yield "method"
    if (old := running.calculator) and (
        (new := written.calculator) is None
        or rises_anywhere(old.carb_ratio_g_per_u, new.carb_ratio_g_per_u)
        or rises_anywhere(old.correction_mg_dl_per_u, new.correction_mg_dl_per_u)
    ):
        yield "calculator"


def _rig_at(settings: Settings) -> tuple[str, int, str] | None:
    return (mqtt.host, mqtt.port, mqtt.rig) if (mqtt := settings.mqtt) else None


def _limit(settings: Settings, key: str) -> float:
    """A limit that is left out follows another."""
    limits = settings.limits
    implied = {"max_hourly_u": limits.max_iob_u, "max_follow_up_u": FOLLOW_UP_SHARE * limits.max_bolus_u}
    return float(getattr(limits, key) or implied[key])


def _flat(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if key == "limits":
            yield from ((f"limits.{name}", item) for name, item in value.items())
        else:
            yield key, value
