"""The basal that ran, from the schedule and what the pump reports."""

from collections.abc import Sequence
from dataclasses import dataclass

from bolusd.daemon.daily import changes
from bolusd.daemon.settings import Settings
from bolusd.safety.insulin import basal_above, rate_at
from bolusd.safety.records import BasalRate, Dose, PumpState, TempBasal

# Where nothing gives the schedule, a reservoir may fall this fast without being called unexplained.
ASSUMED_U_PER_H = 2.5


@dataclass(frozen=True, slots=True)
class Basal:
    ran: tuple[BasalRate, ...]
    schedule: tuple[BasalRate, ...]  # empty if unknown, and then every temp basal counts in full
    temps: tuple[TempBasal, ...]

    @classmethod
    def of(cls, settings: Settings, pump: PumpState | None, start_s: float, now_s: float) -> "Basal":
        own = pump.scheduled_basal if pump else ()
        temps = pump.temp_basals if pump else ()
        if pump and pump.running_temp:  # history shows it only up to the read, which is not its end
            temps = (*temps, pump.running_temp)
        if settings.basal_u_per_h is not None:
            schedule = [
                BasalRate(*change)
                for change in changes(settings.basal_u_per_h, start_s, now_s, settings.zone)
            ]
        else:
            schedule = [BasalRate(start_s, _median_u_per_h(own))] if own else []
        programme = [*(rate for rate in schedule if not own or rate.time_s < own[0].time_s), *own]
        return cls(_overlay(programme, temps, start_s, now_s), tuple(schedule), temps)

    def extra(self, start_s: float, now_s: float) -> tuple[Dose, ...]:
        return basal_above(self.ran, self.schedule, start_s, now_s)

    def is_unknowable(self, start_s: float) -> bool:
        """Whether extra basal ran since `start_s` whose size cannot be worked out."""
        return not self.schedule and any(
            t.is_percent and t.amount > 100 and t.end_s > start_s for t in self.temps
        )

    def total_u(self, start_s: float, end_s: float) -> float:
        assumed = [BasalRate(start_s, ASSUMED_U_PER_H)]
        ran = self.ran if self.schedule else _overlay(assumed, self.temps, start_s, end_s)
        return sum(dose.units for dose in basal_above(ran, (), start_s, end_s))


def _median_u_per_h(rates: Sequence[BasalRate]) -> float:
    """The module `statistics` would cost the daemon half a MiB."""
    ordered = sorted(rate.u_per_h for rate in rates)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _overlay(
    programme: Sequence[BasalRate], temps: Sequence[TempBasal], start_s: float, now_s: float
) -> tuple[BasalRate, ...]:
    edges_s = [
        *(rate.time_s for rate in programme),
        *(s for temp in temps for s in (temp.start_s, temp.end_s)),
    ]
    rates: list[BasalRate] = []
    for time_s in sorted({max(edge_s, start_s) for edge_s in edges_s if edge_s <= now_s}):
        u_per_h = rate_at(programme, time_s)
        if temp := next((t for t in temps if t.start_s <= time_s < t.end_s), None):
            u_per_h = u_per_h * temp.amount / 100 if temp.is_percent else temp.amount
        if not rates or u_per_h != rates[-1].u_per_h:
            rates.append(BasalRate(time_s, u_per_h))
    return tuple(rates)
