"""Turns a posted form into at most one request to the daemon."""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bolusd.daemon.client import ask
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.values import amount
from bolusd.daemon.web.logins import Notice, Session

# The daemon takes a repeat of any other as done already.
ONCE_ONLY = ("meal", "log", "settle")
DONE = {
    "pause": "Paused: no meal is dosed until you resume. The pump's basal goes on.",
    "resume": "Resumed.",
    "log": "Logged. Nothing was sent to the pump.",
    "settle": "Settled: {counted_u:g} U counts as given.",
    "acknowledge": "Acknowledged.",
}
COMMANDS = ("meal", "confirm", "cancel", *DONE)
CONTROLS = {"settle": "Settle a doubtful bolus", "resume": "Resume"}
OUTCOMES = {
    "proposed": "",  # its card says it all, and a notice that came and went would move the buttons
    "advised": "Advice only: {dose_u:g} U. Nothing goes to the pump.",
    "sent": "{dose_u:g} U was sent to the pump.",
    "delivered": "The pump has given {delivered_u:g} U.",
    # Each names its meal, as another's bolus may be running.
    "cancelled": "Cancelled: {meal} got no insulin.",
    "refused": "Refused: {meal} got no insulin.",
    "expired": "Expired: {meal} got no insulin.",
    "uncertain": "The pump may or may not have given {dose_u:g} U. Do not repeat it.",
    "not_delivered": "The pump did not give this dose.",
}
AS_ASKED = {
    "meal": ("proposed", "advised", "sent", "delivered"),
    "confirm": ("sent", "delivered"),
    "cancel": ("cancelled",),
}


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
    try:
        result = ask(socket, command, by=f"{session.user} (web)", **_arguments(command, form))
    except (BadInput, argparse.ArgumentTypeError) as error:
        notice.text = f"Nothing was done: {error}"
    except Failure as error:
        notice.text = f"Failed: {error}"
    else:
        notice.text = DONE[command].format(**result) if command in DONE else _outcome(result)
        notice.is_good = command in DONE or result["status"] in AS_ASKED[command]


def in_page_words(message: str) -> str:
    """The daemon's sentences name commands, where the page has a control."""
    for command, control in CONTROLS.items():
        message = message.replace(f"`bolusd {command}`", f"“{control}”")
    return message


def _outcome(decision: dict[str, Any]) -> str:
    size = "" if decision["carbs_g"] is None else f" of {decision['carbs_g']:g} g"
    return OUTCOMES[decision["status"]].format(
        **decision, meal=f"the meal{size} at {decision['time'][11:16]}"
    )


def _arguments(command: str, form: Mapping[str, str]) -> dict[str, Any]:
    note = " ".join(form.get("note", "").split())
    match command:
        case "meal":
            # The daemon never doses twice for one ID, whatever becomes of this process and its memory.
            if not re.fullmatch("[0-9a-f]{16}", form["once"]):
                raise BadInput("this form is damaged; reload the page")
            return {"id": f"web-{form['once']}", "carbs_g": _meal_carbs_g(form), "note": note}
        case "log":
            return {
                "insulin_u": _amount(form, "insulin_u"),
                "carbs_g": _amount(form, "carbs_g"),
                "note": note,
            }
        case "settle":
            return {"insulin_u": amount(form.get("insulin_u", ""))}
        case "confirm" | "cancel" | "acknowledge":
            return {"id": form.get("id")}
    return {}


def _meal_carbs_g(form: Mapping[str, str]) -> float | None:
    """An empty form, sent by a slip, must not pass for an uncounted meal."""
    carbs_g = _amount(form, "carbs_g")
    if (carbs_g is None) != ("uncounted" in form):
        raise BadInput("either give the grams of carbohydrate or tick “Not counted”")
    return carbs_g


def _amount(form: Mapping[str, str], key: str) -> float | None:
    text = form.get(key, "").strip()
    return amount(text) if text else None
