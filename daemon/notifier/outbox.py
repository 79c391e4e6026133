"""What one receiver has still to be told. It keeps a state for each alarm and no queue, so it cannot grow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

MAX_SPELLS = 5

Kind = Literal["failure", "warning", "success", "info"]  # as Apprise names them


@dataclass(frozen=True, slots=True)
class Alarm:
    who: str
    code: str
    message: str
    since: str  # a time of day
    urgent: bool
    acknowledged: bool = False

    @property
    def calls(self) -> bool:
        return self.urgent and not self.acknowledged


@dataclass(frozen=True, slots=True)
class Message:
    title: str
    body: str
    kind: Kind


@dataclass(frozen=True, slots=True)
class _Item:
    alarm: Alarm
    stands: bool = True
    is_news: bool = True
    told_s: float | None = None
    spells: tuple[str, ...] = ()  # that have ended, and whose end has not been told
    changes: int = 0


@dataclass(frozen=True, slots=True)
class Letter:
    message: Message
    items: tuple[_Item, ...]


class Outbox:
    def __init__(self, repeat_s: float) -> None:
        self._repeat_s = repeat_s
        self._items: dict[tuple[str, str], _Item] = {}
        self._contexts: dict[str, str] = {}

    def update(self, alarms: Sequence[Alarm], contexts: dict[str, str], time_of_day: str) -> None:
        """`alarms` are all that stand. A person's context is a sentence that ends each message about them."""
        standing, self._contexts = {(alarm.who, alarm.code): alarm for alarm in alarms}, contexts
        for key, item in self._items.items():
            if item.stands and key not in standing:
                spells = (*item.spells, f"from {item.alarm.since} to {time_of_day}")[-MAX_SPELLS:]
                self._items[key] = replace(item, stands=False, spells=spells, changes=item.changes + 1)
        for key, alarm in standing.items():
            item = self._items.setdefault(key, _Item(alarm))
            if not item.stands or _begins_anew(item.alarm, alarm):
                item = replace(item, stands=True, is_news=True, changes=item.changes + 1)
            self._items[key] = replace(item, alarm=alarm)

    def next(self, now_s: float) -> Letter | None:
        """What stands goes before what has ended, and the urgent first. A letter is about one person."""
        due = [item for item in self._items.values() if self._is_due(item, now_s)]
        if not due:
            return None
        first = min(due, key=lambda item: (not item.stands, not item.alarm.calls, not item.is_news))
        who, context = first.alarm.who, self._contexts.get(first.alarm.who, "")
        theirs = [i for i in self._items.values() if i.alarm.who == who and i.stands == first.stands]
        if first.stands:
            # Every urgent alarm rides along, so that their reminders come as one.
            theirs = sorted((i for i in theirs if i in due or i.alarm.calls), key=lambda i: not i.alarm.calls)
            return Letter(_standing(who, theirs, context), tuple(theirs))
        others = [i.alarm for i in self._items.values() if i.alarm.who == who and i.stands]
        return Letter(_ended(who, theirs, others, context), tuple(theirs))

    def sent(self, letter: Letter, now_s: float) -> None:
        for told in letter.items:
            key = (told.alarm.who, told.alarm.code)
            item = self._items[key]
            if item.changes != told.changes:  # it began or ended while the letter was on its way
                self._items[key] = replace(item, told_s=now_s)
            elif item.stands:
                self._items[key] = replace(item, is_news=False, told_s=now_s, spells=())
            else:
                del self._items[key]

    def _is_due(self, item: _Item, now_s: float) -> bool:
        if item.is_news or not item.stands or item.told_s is None:
            return True
        return item.alarm.calls and now_s - item.told_s >= self._repeat_s


def in_words(code: str) -> str:
    return code.replace("_", " ").replace("cgm", "CGM")


def _begins_anew(before: Alarm, after: Alarm) -> bool:
    snooze_is_over = before.acknowledged and not after.acknowledged
    return snooze_is_over or after.since != before.since or (after.calls and not before.calls)


def _standing(who: str, items: Sequence[_Item], context: str) -> Message:
    lines = []
    for item in items:
        seen = ", acknowledged" if item.alarm.acknowledged else ""
        earlier = f" It also stood {', '.join(item.spells)}." if item.spells else ""
        lines.append(f"{item.alarm.message}{earlier} [{item.alarm.code} since {item.alarm.since}{seen}]")
    calls = any(item.alarm.calls for item in items)
    label = "STILL URGENT" if not any(item.is_news for item in items) else "URGENT" if calls else "alarm"
    names = ", ".join(in_words(item.alarm.code) for item in items)
    return Message(f"{who} {label}: {names}", _body(who, lines, context), "failure" if calls else "warning")


def _ended(who: str, items: Sequence[_Item], others: Sequence[Alarm], context: str) -> Message:
    lines = [
        f"The alarm {item.alarm.code} stood {', '.join(item.spells)}, and has ended."
        + (" It could not be sent at the time." if item.told_s is None else "")
        for item in items
    ]
    if others:
        lines.append(f"Still standing: {', '.join(in_words(alarm.code) for alarm in others)}.")
    names = ", ".join(in_words(item.alarm.code) for item in items)
    return Message(f"{who} ended: {names}", _body(who, lines, context), "info" if others else "success")


def _body(who: str, lines: Sequence[str], context: str) -> str:
    """It names the person too, as some services show no title."""
    return f"{who}: " + "\n".join(filter(None, (*lines, context)))
