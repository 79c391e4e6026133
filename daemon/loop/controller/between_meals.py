"""The live forecast, and the follow-ups that come from it."""

import logging
from dataclasses import replace

from bolusd.daemon.dosing.low_ahead import LowAhead, low_ahead
from bolusd.daemon.dosing.method import Forecast, Forecaster
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.loop.controller.courier import Courier
from bolusd.daemon.loop.controller.desk import Desk
from bolusd.daemon.loop.controller.monitor import Monitor
from bolusd.daemon.loop.controller.snapshots import Snapshots
from bolusd.daemon.loop.journal.entries import Status
from bolusd.daemon.loop.state.state import State
from bolusd.daemon.settings import Settings
from bolusd.safety.follow_up import follow_up_refusals
from bolusd.safety.gate import standing_refusals
from bolusd.safety.glucose import read_trace
from bolusd.safety.limits import FOLLOW_UP_FROM_MG_DL
from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S

log = logging.getLogger(__name__)

FOLLOW_UP_EVERY_S = 10 * MINUTE_S


class LiveForecast:
    """What follows if nothing more is done. It is worked out again only when something has happened."""

    def __init__(self, settings: Settings, state: State, snapshots: Snapshots, desk: Desk) -> None:
        self._limits, self._state, self._snapshots, self._desk = settings.limits, state, snapshots, desk
        self._made_for: tuple[int, str] | None = None
        self._forecast: Forecast | None = None
        self.made_s = 0.0

    def now(self, now_s: float) -> Forecast | None:
        model, readings = self._desk.model, self._state.readings
        if not (model and readings and readings[-1].mg_dl >= LOW_MARKER_MG_DL):
            return None
        if now_s - readings[-1].time_s > self._limits.max_reading_age_min * MINUTE_S:
            return None
        if self._made_for != (self._state.revision, model.checksum):
            self._made_for, self.made_s = (self._state.revision, model.checksum), now_s
            self._forecast = self._work_out(model)
        return self._forecast

    def low_ahead(self, now_s: float, is_standing: bool) -> LowAhead | None:
        forecast, model = self.now(now_s), self._desk.model
        if forecast is None or model is None:
            return None
        return low_ahead(forecast, self._state.readings, model.validation.ten_grams_effect_mg_dl, is_standing)

    def _work_out(self, model: Model) -> Forecast | None:
        try:
            return (
                model.method.outlook(self._snapshots.situation())
                if isinstance(model.method, Forecaster)
                else None
            )
        except (ArithmeticError, ValueError) as error:
            log.warning("there is no live forecast: %s", error)
            return None


def can_follow_up(settings: Settings, model: Model | None) -> bool:
    """They are the model's doses, which have no place beside another method's."""
    if settings.method:
        return False
    return model is not None and isinstance(model.method, Forecaster) and not model.validation.failed


class FollowUps:
    def __init__(
        self,
        settings: Settings,
        state: State,
        monitor: Monitor,
        snapshots: Snapshots,
        desk: Desk,
        courier: Courier,
    ) -> None:
        self._settings, self._state, self._monitor = settings, state, monitor
        self._snapshots, self._desk, self._courier = snapshots, desk, courier
        self._tried_s: float | None = None

    def turn(self) -> None:
        """Cheap questions come first, so that the pump's radio is woken only for a likely dose."""
        if self._state.proposals or not self._is_due() or not can_follow_up(self._settings, self._desk.model):
            return
        snapshot, limits = self._snapshots.glance(), self._settings.limits
        trace = read_trace(snapshot.readings, snapshot.now_s, limits, snapshot.meters)
        if standing_refusals(trace, snapshot, limits) or follow_up_refusals(trace, snapshot, limits):
            return
        if self._desk.follow_up(replace(self._snapshots.situation(), snapshot=snapshot)) is None:
            return
        self._monitor.read()
        case = self._desk.propose_follow_up()
        if case and case.status is Status.PROPOSED and self._settings.mode == "auto":
            self._courier.deliver(case, by="auto", attended=False)

    def _is_due(self) -> bool:
        """Once, at the first reading in each ten minutes of the clock."""
        readings = self._state.readings[-2:]
        if len(readings) < 2 or readings[1].time_s == self._tried_s:
            return False
        self._tried_s = readings[1].time_s
        is_first = readings[0].time_s // FOLLOW_UP_EVERY_S != readings[1].time_s // FOLLOW_UP_EVERY_S
        return is_first and readings[1].mg_dl >= FOLLOW_UP_FROM_MG_DL
