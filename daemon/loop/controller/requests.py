"""What may be asked of the loop, checked before it is queued, and how each is carried out."""

import math
from dataclasses import dataclass
from typing import Any

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.alarms import acknowledge
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.controller.views import Json, case_json

MAX_TEXT = {"id": 100, "note": 500, "by": 200}
# Joiners in emoji and in Persian, and spaces that do not break. Python calls them unprintable.
_TYPED_BY_PHONES = str.maketrans("\u200c\u200d\u00a0\u202f", "    ")


@dataclass(frozen=True, slots=True)
class Request:
    command: str
    by: str = ""
    id: str | None = None  # of a meal, a decision or an alarm
    carbs_g: float | None = None
    insulin_u: float | None = None
    note: str = ""
    deadline_s: float = math.inf

    def __post_init__(self) -> None:
        for key, most in MAX_TEXT.items():
            text = getattr(self, key) or ""
            if key == "note":
                text = text.translate(_TYPED_BY_PHONES)
            if len(text) > most or not text.isprintable():
                raise ValueError(f"{key} must be at most {most} printable characters")
        if self.id is not None and not self.id.strip():
            raise ValueError("id must not be empty")


def carry_out(request: Request, controller: Controller) -> Json:
    by, settings = request.by, controller.settings
    if not controller.clock.now_s() <= request.deadline_s:
        raise BadInput("the request's deadline passed before its turn came, so nothing was done")
    result: dict[str, Any] = {}
    match request:
        case Request(command="meal"):
            result = case_json(controller.meal(request.carbs_g, request.id, by, request.note), settings)
        case Request(command="confirm", id=str(decision_id)):
            result = case_json(controller.confirm(decision_id, by), settings)
        case Request(command="cancel", id=str(decision_id)):
            result = case_json(controller.cancel(decision_id, by), settings)
        case Request(command="pause"):
            controller.pause(by)
            result = {"paused": True}
        case Request(command="resume"):
            controller.resume(by)
            result = {"paused": False}
        case Request(command="log"):
            controller.log(request.insulin_u, request.carbs_g, by, request.note)
            result = {"insulin_u": request.insulin_u, "carbs_g": request.carbs_g}
        case Request(command="settle") if request.insulin_u is not None:
            result = {"counted_u": controller.settle(request.insulin_u, by)}
        case Request(command="acknowledge", id=str(code)):
            acknowledge(controller.recorder, code, by)
            result = {"acknowledged": code}
        case _:
            raise BadInput(f"{request.command!r} is not a command, or lacks its argument")
    return result
