"""The basal insulin that a stopped pump did not give."""

import math
from collections.abc import Sequence
from statistics import median

from bolusd.safety.records import HOUR_S, BasalRate, Dose

# A rate of zero that stands for longer is more likely a gap in the record, or a day on injections.
LONGEST_STOP_S = 3 * HOUR_S


def withheld_basal(rates: Sequence[BasalRate], until_s: float) -> list[Dose]:
    """Each stop as a negative dose, from rates in time order.

    A stop is valued at the rate before it, but at no more than the median rate, as that one may have been raised.
    """
    running = [rate.u_per_h for rate in rates if 0 < rate.u_per_h < math.inf]
    if len(running) in (0, len(rates)):
        return []
    usual_u_per_h, before_u_per_h, limit_s = median(running), 0.0, -math.inf
    stops = []
    for rate, next_s in zip(rates, [*(later.time_s for later in rates[1:]), until_s], strict=True):
        if rate.u_per_h > 0:
            before_u_per_h, limit_s = min(rate.u_per_h, usual_u_per_h), next_s + LONGEST_STOP_S
        elif (span_s := min(next_s, until_s, limit_s) - rate.time_s) > 0:
            stops.append(Dose(rate.time_s, -before_u_per_h * span_s / HOUR_S, span_s))
    return stops
