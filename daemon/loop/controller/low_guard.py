"""Stops the basal before a low, and restores it after. Whether it may is for `safety/guard.py` to say."""

import logging
from collections.abc import Callable
from dataclasses import replace

from bolusd.daemon.dosing.situation import between
from bolusd.daemon.loop.controller.monitor import Monitor
from bolusd.daemon.loop.controller.snapshots import Snapshots
from bolusd.daemon.loop.journal.entries import BasalCommanded, BasalReadBack
from bolusd.daemon.loop.state.reasons import Hold
from bolusd.daemon.loop.state.recorder import Recorder
from bolusd.daemon.settings import Settings
from bolusd.drivers.device import BolusResult, Pump
from bolusd.safety import guard
from bolusd.safety.delivery import Reply
from bolusd.safety.facts import Rig, Snapshot
from bolusd.safety.glucose import read_trace
from bolusd.safety.limits import GUARD_STOP_S
from bolusd.safety.reasons import Reason
from bolusd.safety.records import HOUR_S

log = logging.getLogger(__name__)


class LowGuard:
    def __init__(
        self,
        settings: Settings,
        recorder: Recorder,
        monitor: Monitor,
        snapshots: Snapshots,
        pump: Pump,
        is_interrupted: Callable[[], bool],
    ) -> None:
        self._limits, self._recorder, self._monitor, self._pump = settings.limits, recorder, monitor, pump
        self._state, self._snapshots, self._is_interrupted = recorder.state, snapshots, is_interrupted
        self._tried: tuple[float, bool] | None = None

    def turn(self, now_s: float) -> None:
        """Tries at most once for each reading, so that a pump which refuses is not asked without end."""
        state, pump = self._state, self._monitor.pump_state
        if not (state.readings and pump and pump.can_withhold) or state.paused_by is not None:
            return
        is_stopped = any(now_s < stop.end_s for stop in state.stops.values())
        if self._tried == (occasion := (state.readings[-1].time_s, is_stopped)):
            return
        self._tried = occasion
        trace = read_trace(between(state.readings, now_s - HOUR_S, now_s + HOUR_S), now_s, self._limits)
        if is_stopped and guard.calls_for_an_end(trace):
            self._command(stop=False)
        elif guard.calls_for_a_stop(trace, self._limits) and (not is_stopped or state.guard_fault):
            self._command(stop=True)

    def _command(self, stop: bool) -> None:
        self._monitor.read()
        if stop and (change := self._monitor.settings_change) and change.forbids_low_guard:
            return
        command_id, snapshot = self._recorder.new_id(), _what_it_needs(self._snapshots.take())
        _, approval = guard.approve_basal(command_id, stop, snapshot, self._limits)
        if approval is None or self._is_interrupted():
            return
        self._recorder.commit(BasalCommanded(command_id, stop, snapshot, self._limits))
        result = self._pump.withhold(approval)
        read = self._read_back(command_id, stop, result)
        log.info(
            "low guard %s: stop %s, %s, took %s %s", command_id, stop, result.reply, read.took, read.detail
        )
        self._recorder.note(read)

    def _read_back(self, command_id: str, stop: bool, result: BolusResult) -> BasalReadBack:
        """Some pumps never answer this command, so only their state can tell."""
        monitor = self._monitor
        monitor.read()
        if result.reply is Reply.NOT_SENT:
            return BasalReadBack(command_id, result.reply, False, result.detail or "the command never left")
        if monitor.pump_state is None or monitor.pump_poll.fault:
            return BasalReadBack(command_id, result.reply, None, "the pump could not be read afterwards")
        temp, now_s = monitor.pump_state.running_temp, monitor.pump_state.time_s
        if stop and temp and not temp.amount and temp.end_s <= now_s + GUARD_STOP_S + guard.SAME_END_S:
            return BasalReadBack(command_id, result.reply, True, end_s=temp.end_s)
        if not stop and temp is None:
            return BasalReadBack(command_id, result.reply, True)
        return BasalReadBack(command_id, result.reply, False, result.detail or "the pump did not take it")


def holds_on_the_guard(rig: Rig) -> tuple[Reason, ...]:
    """A lower limit or a slip in the settings file is no reason to let the basal run into a low."""
    return tuple(hold for hold in rig.holds if hold.code != Hold.SETTINGS_CHANGED.code)


def _what_it_needs(snapshot: Snapshot) -> Snapshot:
    """So that the journal's entry is small."""
    recent = tuple(reading for reading in snapshot.readings if reading.time_s >= snapshot.now_s - HOUR_S)
    rig = snapshot.rig and replace(snapshot.rig, deliveries=(), holds=holds_on_the_guard(snapshot.rig))
    return Snapshot(snapshot.now_s, recent, rig=rig, meters=snapshot.meters)
