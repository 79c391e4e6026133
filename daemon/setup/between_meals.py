"""The doctor's checks of follow-ups and the low guard, which act without being asked."""

from collections.abc import Iterator
from contextlib import suppress

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.controller.between_meals import can_follow_up
from bolusd.daemon.loop.controller.methods import starting_model
from bolusd.daemon.settings import Settings
from bolusd.daemon.setup.finding import Finding, ok, warning
from bolusd.safety.limits import FOLLOW_UP_SHARE


def check_between_meals(settings: Settings) -> Iterator[Finding]:
    # A model that cannot be used, and a clash with `method`, are reported by the model's check.
    if settings.follow_up and not settings.method:
        with suppress(BadInput, OSError):
            yield _check_follow_ups(settings)
    if settings.guards_lows:
        yield ok("low_guard", "It is on, so the basal is stopped for 30 min before a low.")
    elif settings.low_guard:
        yield warning("low_guard", "It does nothing in the mode advise.", "Change the mode, or turn it off.")


def _check_follow_ups(settings: Settings) -> Finding:
    if not can_follow_up(settings, starting_model(settings)):
        found = "There will be none, as they need a `response` model that passed validation."
        return warning("follow_up", found, "Make one with `bolusd train`, or turn them off.")
    limits = settings.limits
    most_u = min(limits.max_follow_up_u or FOLLOW_UP_SHARE * limits.max_bolus_u, limits.max_bolus_u)
    how = {"auto": "given without asking", "confirm": "proposed", "advise": "advised"}[settings.mode]
    return ok("follow_up", f"Follow-ups of up to {most_u:g} U are {how}.")
