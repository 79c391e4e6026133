"""The daemon's answers and sentences, as the page says them."""

import re
from typing import Any

from bolusd.daemon.units import glucose_text, in_unit

Json = dict[str, Any]

# The daemon's sentences name commands, where the page has a control. The first that fits is taken.
CONTROLS = (
    (r"`bolusd revise` asks", "“Ask for a dose” asks"),
    (r"([Aa]sk again with|after all, use) `bolusd revise`", r"\1 “Ask for a dose”"),
    (r"`bolusd revise`", "“Change”"),
    (r"`bolusd cancel`", "“Give no more”"),
    (r"`bolusd retract[^`]*`", "“Retract”"),
    (r"`bolusd settle`", "“Settle a doubtful bolus”"),
    (r"`bolusd resume`", "“Resume”"),
    (r"`bolusd status`", "this page"),
    (r"`--another`", "“This is more food”"),
)
DONE = {
    "pause": "Paused: nothing is dosed, and the low guard does nothing, until you resume.",
    "resume": "Resumed.",
    "settle": "Settled: {counted_u:g} U counts as given.",
    "acknowledge": "Snoozed. The alarm returns if its cause lasts.",
}
OUTCOMES = {
    "proposed": "",  # its card says it all, and a notice that came and went would move the buttons
    "advised": "Advice only: {dose_u:g} U. Nothing goes to the pump.",
    "sent": "{dose_u:g} U was sent to the pump.",
    "delivered": "The pump has given {delivered_u:g} U.",
    "partly_delivered": "The pump gave only {delivered_u:g} of {dose_u:g} U.",
    # Each names its meal, as another's bolus may be running.
    "cancelled": "Cancelled: {nothing_given}.",
    "refused": "Refused: {nothing_given}.",
    "expired": "Expired: {nothing_given}.",
    "uncertain": "The pump may or may not have given {dose_u:g} U. Do not repeat it.",
    "not_delivered": "The pump did not give this dose.",
}
AS_ASKED = {
    "meal": ("proposed", "advised", "sent", "delivered"),
    "revise": ("proposed", "advised"),
    "confirm": ("sent", "delivered"),
    "cancel": ("cancelled",),
}


def in_page_words(message: str, status: Json | None = None) -> str:
    for command, control in CONTROLS:
        message = re.sub(command, control, message)
    if status is None:
        return message
    # Nobody knows a meal by the ID that the page made up for it.
    times = {meal_id: meal["time"][11:16] for meal in status["meals"] for meal_id in meal["ids"]}
    message = re.sub(r"web-[0-9a-f]{16}", lambda m: f"at {times[m[0]]}" if m[0] in times else m[0], message)
    return in_unit(message, status["units"])


def outcome(decision: Json) -> str:
    """Its status, unless the pump stopped part of the way."""
    is_cut_short = decision["status"] == "delivered" and decision["delivered_u"] < decision["dose_u"]
    return "partly_delivered" if is_cut_short else str(decision["status"])


def amounts(entry: Json, units: str) -> str:
    """What a logged entry holds."""
    parts = (
        entry["insulin_u"] and f"{entry['insulin_u']:g} U",
        entry["carbs_g"] and f"{entry['carbs_g']:g} g",
        entry["meter_mg_dl"] and f"meter {glucose_text(entry['meter_mg_dl'], units)}",
    )
    return ", ".join(filter(None, parts)) or "a note"


def answer(command: str, asked: Json, result: Json, units: str) -> tuple[str, bool]:
    """What came of a request, and whether that is what was asked for."""
    if command in DONE:
        return DONE[command].format(**result), True
    if command in ("log", "retract"):
        entry = f"{amounts(result, units)} at {result['time'][11:16]}"
        if command == "log":
            return f"Logged: {entry}. Nothing was sent to the pump.", True
        return f"Retracted: {entry}. It no longer counts.", True
    if command == "revise" and (asked["carbs_g"], asked["ago_min"]) != (None, None):
        if result["carbs_g"] == 0:
            return f"The meal at {result['meal_time'][11:16]} is marked as not eaten.", True
        return f"Changed: it is now {_meal(result)}.", True
    if command == "cancel" and any(reason["code"] == "rest_withdrawn" for reason in result["reasons"]):
        return f"No more insulin is offered for {_meal(result)}.", True
    said = OUTCOMES[outcome(result)].format(**result, nothing_given=_nothing_given(result))
    return said, outcome(result) in AS_ASKED[command]


def _meal(decision: Json) -> str:
    size = "" if decision["carbs_g"] is None else f" of {decision['carbs_g']:g} g"
    return f"the meal{size} at {decision['meal_time'][11:16]}"


def _nothing_given(decision: Json) -> str:
    if decision["meal_time"] is None:
        return "the follow-up was not given"
    if decision["had_u"]:
        return f"{_meal(decision)} has had {decision['had_u']:g} U, and got no more"
    return f"{_meal(decision)} got no insulin"
