"""Holds the reservoir's level against the pump's history, which may be stale without saying so."""

from dataclasses import replace

from bolusd.daemon.loop.controller.basal import Basal
from bolusd.daemon.loop.journal.entries import ReservoirChecked
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.loop.state.state import LOOK_BACK_S
from bolusd.safety.pump import is_same_reservoir, mark_reservoir, unexplained_drop_mu
from bolusd.safety.records import HOUR_S, MINUTE_S, PumpState

MARK_EVERY_S = 30 * MINUTE_S
WOBBLE_MU = 100


def compare_reservoir(recorder: Recorder, pump: PumpState, basal: Basal) -> bool:
    """Whether history explains the level. A drop stands until records explain it or a person settles it."""
    mark, known = recorder.state.mark, recorder.state.reservoir
    if mark is None or not is_same_reservoir(mark, pump) or pump.time_s - mark.time_s > LOOK_BACK_S - HOUR_S:
        return False
    found = ReservoirChecked(
        unexplained_drop_mu(mark, pump, basal.total_u(mark.time_s, pump.time_s)),
        pump.time_s,
        pump.reservoir_mu,
    )
    if known.unexplained_mu > 0:
        # Judge the level that showed the drop too, so that neither a refill nor passing time wears it away.
        then = replace(pump, reservoir_mu=known.reservoir_mu)
        still_mu = unexplained_drop_mu(mark, then, basal.total_u(mark.time_s, min(known.time_s, pump.time_s)))
        if still_mu > max(found.unexplained_mu, 0):
            found = replace(known, unexplained_mu=still_mu)
    change_mu = abs(found.unexplained_mu - known.unexplained_mu)
    if change_mu > WOBBLE_MU:
        recorder.note(found)
    return not found.unexplained_mu


def renew_mark(recorder: Recorder, pump: PumpState, explained: bool) -> None:
    """Now and then, so that small errors in the basal do not add up to a drop."""
    state = recorder.state
    if state.reservoir.unexplained_mu or state.unsettled:
        return
    if (
        not (explained and state.mark and pump.time_s - state.mark.time_s < MARK_EVERY_S)
        or state.steps_since_mark_s
    ):
        set_mark(recorder, pump)
        if not explained:  # the mark before it could not stand in for it after a crash
            recorder.flush()


def set_mark(recorder: Recorder, pump: PumpState) -> None:
    recorder.hold(ReservoirChecked(mark=mark_reservoir(pump)))
