"""Turns a posted form into at most one request to the daemon, or one for each alarm that it acknowledges."""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bolusd.daemon.client import ask
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.values import amount
from bolusd.daemon.web import wording
from bolusd.daemon.web.chart import seconds
from bolusd.daemon.web.logins import Notice, Session
from bolusd.safety.records import MINUTE_S

# The daemon takes a repeat of any other as done already.
ONCE_ONLY = ("meal", "log", "settle")
COMMANDS = (*ONCE_ONLY, "revise", "confirm", "cancel", "retract", "pause", "resume", "acknowledge")


def act(socket: Path, command: str, form: Mapping[str, str], session: Session, now_s: float) -> None:
    """The outcome goes into the session's notice, where a page loaded meanwhile finds it too."""
    notice = Notice(now_s)
    first = (
        session.sent_forms.setdefault(f"{command} {form['once']}", notice) if command in ONCE_ONLY else notice
    )
    session.notice = first
    if first is not notice:
        first.time_s, first.came_twice = now_s, True
        return
    by = f"{session.user} (web)"
    try:
        # The daemon's own unit and clock, which the page showed. A pause must not depend on a second request.
        status = ask(socket, "status") if command in ("log", "retract", "revise", "acknowledge") else {}
        if command == "acknowledge":
            for code in _standing(form.get("id", "").split(), status):
                ask(socket, command, by=by, id=code)
            asked, result = {}, {}
        else:
            asked = _arguments(command, form, status)
            result = ask(socket, command, by=by, **asked)
    except (BadInput, argparse.ArgumentTypeError) as error:
        notice.text, notice.is_bad_input = f"Nothing was done: {error}", True
    except Failure as error:
        notice.text = f"Failed: {error}"
    else:
        notice.text, notice.is_good = wording.answer(command, asked, result, status.get("units", ""))


def _standing(codes: list[str], status: dict[str, Any]) -> list[str]:
    """A card can hold several alarms, and one of them may have ended since it was drawn."""
    standing = [alarm["code"] for alarm in (*status["alarms"], *status["acknowledged_alarms"])]
    if not (found := [code for code in standing if code in codes]):
        raise BadInput("that alarm has ended")
    return found


def _arguments(command: str, form: Mapping[str, str], status: dict[str, Any]) -> dict[str, Any]:
    note = " ".join(form.get("note", "").split())
    match command:
        case "meal":
            # The daemon never doses twice for one ID, whatever becomes of this process and its memory.
            if not re.fullmatch("[0-9a-f]{16}", form["once"]):
                raise BadInput("this form is damaged; reload the page")
            return {
                "id": f"web-{form['once']}",
                "carbs_g": _meal_carbs_g(form),
                "ago_min": _amount(form, "ago_min"),
                "another": "another" in form,
                "note": note,
            }
        case "revise":
            return _revision(form, seconds(status["time"]))
        case "log":
            keys = ("insulin_u", "carbs_g", "meter", "ago_min")
            return {**{key: _amount(form, key) for key in keys}, "note": note}
        case "settle":
            return {"insulin_u": amount(form.get("insulin_u", ""))}
        case "confirm" if "dose_u" in form:
            # Left empty, it must not pass for the whole dose.
            if (dose_u := _amount(form, "dose_u")) is None:
                raise BadInput("type the lower dose first")
            return {"id": form.get("id"), "dose_u": dose_u}
        case "confirm" | "cancel" | "retract":
            return {"id": form.get("id")}
    return {}


def _meal_carbs_g(form: Mapping[str, str]) -> float | None:
    """An empty form, sent by a slip, must not pass for an uncounted meal."""
    carbs_g = _amount(form, "carbs_g")
    if (carbs_g is None) != ("uncounted" in form):
        raise BadInput("either give the grams of carbohydrate or tick “Not counted”")
    return carbs_g


def _revision(form: Mapping[str, str], now_s: float) -> dict[str, Any]:
    """A button names the new time itself and not a step, so that a second press moves nothing."""
    carbs_g, began_s = _amount(form, "carbs_g"), _amount(form, "began_s")
    ago_min = _amount(form, "ago_min") if began_s is None else (now_s - began_s) / MINUTE_S
    # Asking for the rest undoes a lowered dose, so an empty form must not pass for that.
    if (carbs_g, ago_min) == (None, None) and "rest" not in form:
        raise BadInput("type the new grams, or how many minutes ago the meal began")
    return {"id": form.get("id"), "carbs_g": carbs_g, "ago_min": ago_min}


def _amount(form: Mapping[str, str], key: str) -> float | None:
    text = form.get(key, "").strip()
    return amount(text) if text else None
