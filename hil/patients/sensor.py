"""CGM error after Breton and Kovatchev (2008), with simglucose's parameters: see `uva_padova.LICENSE`."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from bolusd.hil.patients.body import Array
from bolusd.safety.records import HIGH_MARKER_MG_DL, LOW_MARKER_MG_DL

PERIOD_MIN = 5
KNOT_MIN = 15
DAY_MIN = 1440
CORRELATION = 0.7  # from one knot to the next
GAMMA, LAMBDA, DELTA, XI = -0.5444, 15.9574, 1.6898, -5.47  # of Johnson's SU distribution


def daily_errors_mg_dl(rng: np.random.Generator) -> Iterator[Array]:
    """The error of each reading, a day at a time, without end."""
    knots = [rng.standard_normal()]
    while True:
        for shock in rng.standard_normal(DAY_MIN // KNOT_MIN).tolist():
            knots.append(CORRELATION * (knots[-1] + shock))
        errors = XI + LAMBDA * np.sinh((np.array(knots) - GAMMA) / DELTA)
        yield CubicSpline(np.arange(len(knots)) * KNOT_MIN, errors)(np.arange(0, DAY_MIN, PERIOD_MIN))
        knots = knots[-1:]


def displayed_mg_dl(measured_mg_dl: Array) -> Array:
    """Whole numbers, with LOW and HIGH at the ends."""
    return np.clip(np.rint(measured_mg_dl), LOW_MARKER_MG_DL, HIGH_MARKER_MG_DL)
