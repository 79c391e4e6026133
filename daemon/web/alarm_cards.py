"""Puts the alarms that have one cause on one card, so that a low does not fill a phone's screen."""

from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]

# Worst first within each. The first that stands names the card.
LOW = ("very_low_glucose", "low_glucose", "low_ahead", "falling_glucose")
SHORT_MEAL = ("second_offer", "missed_dose", "uncovered_meal")
# These add nothing beside a worse one, while `low_ahead` still says how much to eat.
IMPLIED = ("low_glucose", "falling_glucose")


@dataclass(frozen=True, slots=True)
class AlarmCard:
    code: str
    since: str
    messages: list[str]
    unseen: list[str]  # the codes that nobody has acknowledged; with none, the card is snoozed
    is_urgent: bool
    snooze: Json | None  # the alarm that returns first


def alarm_cards(status: Json) -> list[AlarmCard]:
    """Urgent ones first, and snoozed ones last."""
    by_code = {alarm["code"]: alarm for alarm in (*status["alarms"], *status["acknowledged_alarms"])}
    groups = (LOW, *((code,) for code in by_code if code not in (*LOW, *SHORT_MEAL)), SHORT_MEAL)
    standing = ([by_code[code] for code in group if code in by_code] for group in groups)
    return sorted(map(_card, filter(None, standing)), key=lambda card: (not card.is_urgent, not card.unseen))


def _card(alarms: list[Json]) -> AlarmCard:
    worst, *others = alarms
    told = (worst, *(alarm for alarm in others if alarm["code"] not in IMPLIED))
    unseen = [alarm for alarm in alarms if alarm["acknowledged_by"] is None]
    return AlarmCard(
        worst["code"],
        worst["since"],
        list(dict.fromkeys(alarm["message"] for alarm in told)),
        [alarm["code"] for alarm in unseen],
        any(alarm["urgent"] for alarm in unseen),
        None if unseen else min(alarms, key=lambda alarm: alarm["returns"]),
    )
