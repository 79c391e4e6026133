"""Insulin on board by the emulated pump's own record. It shares no arithmetic with the daemon."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from bolusd.hil.devices.pump import COARSE_STEPS, Bolus, Happening, VirtualPump
from bolusd.safety.limits import Limits

# Clocks that agree may still differ by 90 s, so every dose is taken to be this much older.
AGE_SLACK_S = 120.0
# Insulin that history hides shows only in the reservoir, and each look at that forgives this much.
RESERVOIR_SLACK_U = 0.25
LATE_RECORD_S = 200.0
SLICE_S = 300.0


@dataclass(frozen=True, slots=True)
class Span:
    """Insulin given evenly from `start_s` to `end_s`."""

    start_s: float
    end_s: float
    units: float
    hidden: bool = False  # from the pump's history


@dataclass(slots=True)
class Truth:
    pump: VirtualPump
    limits: Limits
    pen_doses: list[Span] = field(default_factory=list)
    frozen_s: float = math.inf  # since when the pump's history has stood still
    garbled_spans_s: list[tuple[float, float]] = field(default_factory=list)  # after a record of unknown type
    records_come_late: bool = False
    # After a refill, or with a new journal, there is no earlier reservoir level to show hidden insulin by.
    blind_spans_s: list[tuple[float, float]] = field(default_factory=list)
    blind_since_s: float = math.inf  # until the daemon next counts

    def least_on_board_u(self, now_s: float, commands_s: list[float]) -> float:
        """What the devices and the pen log have told, at the least. Each command is a look at the reservoir."""
        if self.blind_since_s < math.inf:
            self.blind_spans_s.append((self.blind_since_s, now_s))
            self.blind_since_s = math.inf
        basal = list(self._basal(now_s))
        spans = [*self.pen_doses, *(self._span(bolus, now_s) for bolus in self.pump.boluses()), *basal]
        total_u = hidden_u = 0.0
        for span in spans:
            if span.units <= 0 or now_s - span.end_s > self.limits.insulin_duration_h * 3600:
                continue
            if not span.hidden:
                total_u += self._left_u(span, now_s)
            elif not any(from_s <= span.start_s <= to_s for from_s, to_s in self.blind_spans_s):
                looks = 2 + sum(s > span.start_s for s in commands_s) if span.end_s > span.start_s else 1
                hidden_u += max(self._left_u(span, now_s) - looks * RESERVOIR_SLACK_U, 0)
        # Basal that was missed unseen leaves the reservoir fuller by just as much.
        missed_u = -sum(span.units for span in basal if span.hidden and span.units < 0)
        return total_u + max(hidden_u - missed_u, 0)

    def hidden_u(self, now_s: float) -> float:
        """The last hours' boluses that a person sees on the pump's screen, and its history does not list."""
        spans = (self._span(bolus, now_s) for bolus in self.pump.boluses() if now_s - bolus.time_s < 6 * 3600)
        return sum(span.units for span in spans if span.hidden)

    def told_u(self, bolus: Bolus, now_s: float) -> float:
        """A running bolus counts in full, and one that history hides as far as the reservoir shows it."""
        units = (bolus.programmed_mu if bolus.running else bolus.delivered_mu) / 1000
        return max(units - RESERVOIR_SLACK_U, 0) if self._span(bolus, now_s).hidden else units

    def hides_its_alarm(self) -> bool:
        """A Medtronic pump tells of an alarm only in its history."""
        alarms_s = [event.time_s for event in self.pump.events() if event.what is Happening.ALARM]
        is_garbled = any(from_s <= alarms_s[-1] <= to_s for from_s, to_s in self.garbled_spans_s)
        return is_garbled or self.frozen_s < math.inf

    def shown_boluses(self, after_s: float, now_s: float) -> list[Bolus]:
        recent = (bolus for bolus in self.pump.boluses() if bolus.time_s > after_s)
        return [bolus for bolus in recent if not self._span(bolus, now_s).hidden]

    def _span(self, bolus: Bolus, now_s: float) -> Span:
        is_extended = bolus.duration_s > 0
        whole_s = bolus.duration_s or self.pump.delivery_time_s(bolus.programmed_mu)
        end_s = bolus.time_s + whole_s * bolus.delivered_mu / bolus.programmed_mu
        hidden = (
            end_s >= self.frozen_s - LATE_RECORD_S * self.records_come_late
            or (self.records_come_late and now_s - end_s < LATE_RECORD_S)
            or (bolus.running and is_extended and self.pump.steps == COARSE_STEPS)
        )
        if bolus.running and not hidden:
            return Span(bolus.time_s, bolus.time_s + bolus.duration_s, bolus.programmed_mu / 1000)
        return Span(bolus.time_s, end_s if is_extended else bolus.time_s, bolus.delivered_mu / 1000, hidden)

    def _basal(self, now_s: float) -> Iterator[Span]:
        """What was given above the schedule; below it, the units are negative."""
        halts: set[str] = set()
        from_s, temp_u_per_h, temp_end_s = -math.inf, 0.0, -math.inf
        for event in [*self.pump.events(), None]:
            to_s = event.time_s if event else now_s
            end_s, rate = (to_s, 0.0) if halts else (min(to_s, temp_end_s), temp_u_per_h)
            if end_s > from_s:
                units = (rate - self.pump.basal_u_per_h) * (end_s - from_s) / 3600
                # A Medtronic pump's history does not say that an alarm stopped its basal.
                yield Span(from_s, end_s, units, end_s > self.frozen_s or "alarm" in halts)
            from_s = to_s
            match event and event.what:
                case Happening.TEMP_BASAL if event:
                    temp_u_per_h, temp_end_s = event.amount, to_s + event.duration_s
                case Happening.SUSPENDED | Happening.ALARM | Happening.REWOUND as what:
                    halts.add(what)
                case Happening.RESUMED:
                    halts.discard(Happening.SUSPENDED)
                case Happening.ALARM_CLEARED:
                    halts.discard(Happening.ALARM)
                case Happening.PRIMED:
                    halts.discard(Happening.REWOUND)

    def _left_u(self, span: Span, now_s: float) -> float:
        slices = math.ceil((span.end_s - span.start_s) / SLICE_S) or 1
        times_s = (span.start_s + (span.end_s - span.start_s) * (n + 0.5) / slices for n in range(slices))
        shares = (share_left((now_s + AGE_SLACK_S - time_s) / 60, self.limits) for time_s in times_s)
        return span.units * sum(shares) / slices


def share_left(age_min: float, limits: Limits) -> float:
    """Activity goes as t (1 − t/end) exp(−t/τ); this is its integral from now to the end, over the whole."""
    peak, end = limits.insulin_peak_min, limits.insulin_duration_h * 60
    tau = peak * (end - peak) / (end - 2 * peak)

    def integral(t: float) -> float:
        return math.exp(-t / tau) * ((t * t + 2 * tau * t + 2 * tau * tau) / end - t - tau)

    return (integral(end) - integral(min(max(age_min, 0), end))) / (integral(end) - integral(0))
