"""A sensor and a pump with no wire between them and the controller. They do only what the caller says."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from operator import attrgetter
from zoneinfo import ZoneInfo

from bolusd.daemon.daily import Daily, value_at
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import BolusResult, DeviceError
from bolusd.safety.delivery import Reply
from bolusd.safety.gate import Approval
from bolusd.safety.guard import BasalApproval
from bolusd.safety.records import MU_PER_U, BasalRate, PumpBolus, PumpState, Reading, StepBand, TempBasal

PUMP_ID = "lockstep"
MAX_BOLUS_MU = 25_000
STEPS = (StepBand(up_to_mu=MAX_BOLUS_MU, step_mu=50),)
RESERVOIR_MU = 300_000
OUT_OF_RANGE = "the pump is out of range"

_time_s = attrgetter("time_s")


class InstantCgm:
    def __init__(self, readings: Sequence[Reading]) -> None:
        self.readings = list(readings)

    def read(self, since_s: float) -> list[Reading]:
        return self.readings[bisect_left(self.readings, since_s, key=_time_s) :]

    def close(self) -> None:
        pass


class InstantPump:
    """Gives a bolus at once, and never runs dry."""

    rest_s = 180.0

    def __init__(self, clock: Clock, basal_u_per_h: Daily | None, zone: ZoneInfo) -> None:
        self.reachable = True
        self.boluses: list[PumpBolus] = []
        self.temp_basals: list[TempBasal] = []  # the last may end in the future
        self._clock, self._basal_u_per_h, self._zone = clock, basal_u_per_h, zone
        self._alarm: str | None = None
        self._stops_after_u = math.inf
        self._untaken_u = 0.0

    @property
    def basal_u_per_h(self) -> float:
        """The rate now running."""
        temp = self._running_temp()
        return temp.amount if temp else value_at(self._basal_u_per_h or 0.0, self._clock.now_s(), self._zone)

    def take_bolus_u(self) -> float:
        """All that was given as boluses since the last call."""
        units, self._untaken_u = self._untaken_u, 0.0
        return round(units, 9)

    def keypad(self, units: float) -> None:
        self._give(units, command_id=None)

    def block(self, after_u: float) -> None:
        """The next larger bolus stops after so many units, and the pump alarms."""
        self._stops_after_u = after_u

    def clear(self) -> None:
        self._alarm, self._stops_after_u = None, math.inf

    def ran_before(self, rates: Sequence[BasalRate]) -> None:
        """Takes the rates that ran until now into its history, where they left the schedule."""
        for rate, later in pairwise((*rates, BasalRate(self._clock.now_s(), 0))):
            scheduled_u_per_h = value_at(self._basal_u_per_h or 0.0, rate.time_s, self._zone)
            if rate.u_per_h >= 0 and rate.u_per_h != scheduled_u_per_h and rate.time_s < later.time_s:
                self.temp_basals.append(TempBasal(rate.time_s, later.time_s, rate.u_per_h))

    def read(self, since_s: float) -> PumpState:
        if not self.reachable:
            raise DeviceError(OUT_OF_RANGE)
        now_s, rate = self._clock.now_s(), self._basal_u_per_h
        temps = self.temp_basals[bisect_left(self.temp_basals, since_s, key=attrgetter("end_s")) :]
        return PumpState(
            *(now_s, PUMP_ID, RESERVOIR_MU, MAX_BOLUS_MU, STEPS, 0.0),
            alarm=self._alarm,
            boluses=tuple(self.boluses[bisect_left(self.boluses, since_s, key=_time_s) :]),
            temp_basals=tuple(replace(t, end_s=now_s) if t.end_s > now_s else t for t in temps),
            # A table by the time of day can only have come from the settings, where the controller has it.
            scheduled_basal=() if rate is None or isinstance(rate, dict) else (BasalRate(since_s, rate),),
            can_withhold=True,
            running_temp=self._running_temp(),
        )

    def bolus(self, approval: Approval) -> BolusResult:
        if (result := self._reply_to(approval)).reply is Reply.ACCEPTED:
            self._give(approval.dose_mu / MU_PER_U, approval.command_id)
        return result

    def withhold(self, approval: BasalApproval) -> BolusResult:
        if (result := self._reply_to(approval)).reply is Reply.ACCEPTED:
            now_s = self._clock.now_s()
            if temp := self._running_temp():
                self.temp_basals[-1] = replace(temp, end_s=now_s)
            if approval.duration_s:
                self.temp_basals.append(TempBasal(now_s, now_s + approval.duration_s, 0.0))
        return result

    def close(self) -> None:
        pass

    def _reply_to(self, approval: Approval | BasalApproval) -> BolusResult:
        if not self.reachable:
            return BolusResult(Reply.NOT_SENT, OUT_OF_RANGE)
        if not approval.spend(self._clock.now_s()):
            return BolusResult(Reply.NOT_SENT, "the approval is not valid")
        return BolusResult(Reply.ACCEPTED)

    def _running_temp(self) -> TempBasal | None:
        return next((temp for temp in self.temp_basals[-1:] if self._clock.now_s() < temp.end_s), None)

    def _give(self, units: float, command_id: str | None) -> None:
        given_u = min(units, self._stops_after_u)
        if given_u < units:
            self._alarm, self._stops_after_u = "no delivery", math.inf
        self._untaken_u += given_u
        amounts_mu = round(units * MU_PER_U), round(given_u * MU_PER_U)
        key = str(len(self.boluses))
        self.boluses.append(PumpBolus(key, self._clock.now_s(), *amounts_mu, command_id=command_id))
