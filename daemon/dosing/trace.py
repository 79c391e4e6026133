"""Glucose between readings."""

import numpy as np
from numpy.typing import NDArray

from bolusd.safety.records import MINUTE_S

Array = NDArray[np.float64]

MAX_GAP_S = 31 * MINUTE_S  # half an hour, and a minute's slack, as sensors jitter


def interpolate(time_s: Array, mg_dl: Array, at_s: Array) -> Array:
    """Glucose at `at_s`, of any shape, from readings in time order. NaN outside them and across long gaps."""
    if not len(time_s):
        return np.full(np.shape(at_s), np.nan)
    before = np.maximum(np.searchsorted(time_s, at_s, side="right") - 1, 0)
    after = np.minimum(np.searchsorted(time_s, at_s, side="left"), len(time_s) - 1)
    values = np.interp(at_s, time_s, mg_dl, left=np.nan, right=np.nan)
    return np.where(time_s[after] - time_s[before] <= MAX_GAP_S, values, np.nan)
