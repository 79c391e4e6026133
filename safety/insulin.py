"""Insulin on board, on the exponential curve that oref0, Loop and AndroidAPS share."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise

from bolusd.safety.limits import Limits
from bolusd.safety.records import HOUR_S, MINUTE_S, MU_PER_U, BasalRate, Dose, StepBand

SLICE_S = 5 * MINUTE_S


def fraction_left(age_min: float, peak_min: float, duration_min: float) -> float:
    """The share of a bolus still to act. A dose dated in the future counts in full."""
    t = min(max(age_min, 0.0), duration_min)
    tau = peak_min * (1 - peak_min / duration_min) / (1 - 2 * peak_min / duration_min)
    a = 2 * tau / duration_min
    scale = 1 / (1 - a + (1 + a) * math.exp(-duration_min / tau))
    acted = (t * t / (tau * duration_min) - (1 - a) * (t / tau + 1)) * math.exp(-t / tau) + (1 - a)
    return 1 - scale * acted if t < duration_min else 0.0


def insulin_on_board_u(doses: Iterable[Dose], now_s: float, limits: Limits) -> float:
    """What is left of `doses`. The part of an extended dose still to come counts in full."""
    total_u = 0.0
    for dose in doses:
        slices = int(dose.duration_s // SLICE_S) + 1
        for index in range(slices):
            # Dating each slice at its end errs towards more insulin on board.
            age_min = (now_s - dose.time_s - dose.duration_s * (index + 1) / slices) / MINUTE_S
            left = fraction_left(age_min, limits.insulin_peak_min, limits.insulin_duration_h * 60)
            total_u += max(dose.units, 0.0) / slices * left
    return total_u


def rate_at(rates: Sequence[BasalRate], time_s: float) -> float:
    """The rate in U/h that holds at a time, from rates in time order; 0 before the first."""
    index = bisect_right(rates, time_s, key=lambda rate: rate.time_s)
    return rates[index - 1].u_per_h if index else 0.0


def basal_above(
    rates: Sequence[BasalRate], schedule: Sequence[BasalRate], start_s: float, end_s: float
) -> tuple[Dose, ...]:
    """The basal given above the schedule. Time below it earns no credit, so it never enlarges a dose."""
    edges = {min(max(rate.time_s, start_s), end_s) for rate in (*rates, *schedule)}
    doses = (
        Dose(
            from_s,
            (rate_at(rates, from_s) - rate_at(schedule, from_s)) * (to_s - from_s) / HOUR_S,
            to_s - from_s,
        )
        for from_s, to_s in pairwise(sorted({*edges, end_s}))
    )
    return tuple(dose for dose in doses if dose.units > 0)


def round_down_mu(units: float, steps: Sequence[StepBand]) -> int:
    """The largest dose that the pump can give and that is no more than `units`."""
    # Rounding first keeps 2.3 U, which floats hold as 2.2999…, from losing a whole step.
    dose_mu = min(math.floor(round(max(units, 0.0) * MU_PER_U, 6)), steps[-1].up_to_mu)
    step_mu = next(band.step_mu for band in steps if dose_mu <= band.up_to_mu)
    return dose_mu - dose_mu % step_mu
