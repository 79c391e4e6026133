"""What follow-ups and the low guard are each doing, in a word and a sentence."""

from bolusd.daemon.daily import iso_time
from bolusd.daemon.loop.controller.low_guard import holds_on_the_guard
from bolusd.daemon.loop.controller.meal_views import Json
from bolusd.daemon.settings import Settings
from bolusd.safety import guard
from bolusd.safety.facts import Rig, Snapshot
from bolusd.safety.follow_up import follow_up_refusals
from bolusd.safety.glucose import Trace
from bolusd.safety.reasons import Reason, Rule


def follow_up_json(
    settings: Settings,
    snapshot: Snapshot,
    trace: Trace,
    blocks: list[Reason],
    has_model: bool,
    is_paused: bool,
) -> Json:
    def said(state: str, message: str) -> Json:
        return {"enabled": settings.follow_up, "state": state, "message": message}

    if not settings.follow_up:
        return said("off", "Follow-ups are off. Insulin is proposed only for meals.")
    if settings.method:
        return said(
            "unable", "Follow-ups are doses by the model, and the setting `method` names another method."
        )
    if not has_model:
        return said(
            "unable", "Follow-ups need a `response` model that passed validation, and none is in use."
        )
    if is_paused:
        return said("paused", "Follow-ups are paused.")
    holds = [*follow_up_refusals(trace, snapshot, settings.limits), *blocks]
    if holds := [hold for hold in holds if hold.code != Rule.FOLLOW_UP_NOT_HIGH.code]:
        return said("held", holds[0].message)
    how = {"auto": "given without asking", "confirm": "proposed", "advise": "advised"}[settings.mode]
    return said("watching", f"If glucose is high and heading to stay so, a small dose is {how}.")


def low_guard_json(settings: Settings, snapshot: Snapshot, is_paused: bool, is_forbidden: bool) -> Json:
    def said(state: str, message: str, until: str | None = None) -> Json:
        return {"enabled": settings.guards_lows, "state": state, "message": message, "until": until}

    rig = snapshot.rig or Rig(None)
    temp = rig.pump and rig.pump.running_temp
    if stop := guard.running_stop(rig, snapshot.now_s):
        until = iso_time(stop.end_s, settings.zone)
        return said(
            "stopped", f"The basal is stopped against a low. The pump restarts it by {until[11:16]}.", until
        )
    if not settings.guards_lows:
        why = ", as the mode is advise" if settings.low_guard else ""
        return said("off", f"The low guard is off{why}. The basal is left alone.")
    if is_forbidden:
        return said("held", "The settings file now turns the low guard off. The basal is left alone.")
    if is_paused:
        return said("paused", "The low guard is paused. The basal is left alone.")
    if rig.pump and not rig.pump.can_withhold:
        return said("unable", Rule.GUARD_UNSUPPORTED.reason().message)
    if (holds := holds_on_the_guard(rig)) or rig.pump is None:
        return said("held", (*holds, Rule.NO_PUMP.reason())[0].message)
    if rig.pump.suspended or (temp and snapshot.now_s < temp.end_s):
        return said(
            "held", "The pump is suspended or has a temporary basal that a person set, and is left alone."
        )
    if guard.is_spent(rig, snapshot.now_s):
        return said("spent", Rule.GUARD_SPENT.reason().message)
    return said("watching", "If glucose is low or heading for a low, the basal is stopped for 30 min.")
