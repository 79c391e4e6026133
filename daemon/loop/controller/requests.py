"""What may be asked of the loop, checked before it is queued, and how each is carried out."""

import math
from dataclasses import dataclass
from typing import Any

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.alarms import acknowledge
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.controller.meal_views import Json, case_json, logged_json
from bolusd.daemon.units import MG_DL_PER_MMOL_L, MMOL_L

MAX_TEXT = {"id": 100, "note": 500, "by": 200}
# Joiners in emoji and in Persian, and spaces that do not break. Python calls them unprintable.
_TYPED_BY_PHONES = str.maketrans("\u200c\u200d\u00a0\u202f", "    ")


@dataclass(frozen=True, slots=True)
class Request:
    command: str
    by: str = ""
    id: str | None = None  # of a meal, a decision, a logged entry or an alarm
    carbs_g: float | None = None
    insulin_u: float | None = None
    note: str = ""
    deadline_s: float = math.inf
    ago_min: float | None = None
    another: bool = False
    dose_u: float | None = None
    meter: float | None = None  # in the settings' unit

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
    by, settings, ago_min = request.by, controller.settings, request.ago_min or 0.0
    if not controller.clock.now_s() <= request.deadline_s:
        raise BadInput("the request's deadline passed before its turn came, so nothing was done")
    result: dict[str, Any] = {}
    match request:
        case Request(command="meal"):
            case = controller.meal(request.carbs_g, request.id, by, request.note, ago_min, request.another)
            # A retry is answered with the proposal that already waits, which may have been blocked since.
            result = case_json(case, settings, controller.snapshots.blocks())
        case Request(command="revise", id=str(meal_id)):
            result = case_json(controller.revise(meal_id, request.carbs_g, request.ago_min, by), settings)
        case Request(command="confirm", id=str(decision_id)):
            result = case_json(controller.confirm(decision_id, by, request.dose_u), settings)
        case Request(command="cancel", id=str(decision_id)):
            result = case_json(controller.cancel(decision_id, by), settings)
        case Request(command="pause"):
            controller.pause(by)
            result = {"paused": True}
        case Request(command="resume"):
            controller.resume(by)
            result = {"paused": False}
        case Request(command="log"):
            per_unit = MG_DL_PER_MMOL_L if settings.units == MMOL_L else 1
            meter_mg_dl = request.meter and round(request.meter * per_unit, 1)
            item = controller.log(request.insulin_u, request.carbs_g, by, request.note, ago_min, meter_mg_dl)
            result = logged_json(item, settings)
        case Request(command="retract", id=str(entry_id)):
            result = logged_json(controller.retract(entry_id, by), settings)
        case Request(command="settle") if request.insulin_u is not None:
            result = {"counted_u": controller.settle(request.insulin_u, by)}
        case Request(command="acknowledge", id=str(code)):
            acknowledge(controller.recorder, code, by)
            result = {"acknowledged": code}
        case Request(command="sync"):
            controller.recorder.flush()
        case _:
            raise BadInput(f"{request.command!r} is not a command, or lacks its argument")
    return result | {"participant": settings.participant} if settings.participant else result
