"""The control-variability grid (Magni et al., 2008): each day as a point, its lowest glucose against its highest."""

from collections.abc import Sequence

import numpy as np

from bolusd.hil.patients.body import Array
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.hil.study.trials import Run

LOWEST_EDGES_MG_DL = (110, 90, 70, 50)
HIGHEST_EDGES_MG_DL = (110, 180, 300, 400)
ZONES = ("ABC", "BBD", "CDE")  # rows by the highest glucose, columns by the lowest


def extremes_mg_dl(runs: Sequence[Run]) -> tuple[Array, Array]:
    days = np.reshape([run.glucose_mg_dl for run in runs], (-1, DAY_MIN // PERIOD_MIN))
    return days.min(axis=1), days.max(axis=1)


def zone_shares_pct(runs: Sequence[Run]) -> dict[str, float]:
    lowest, highest = extremes_mg_dl(runs)
    columns = sum(lowest < edge for edge in LOWEST_EDGES_MG_DL[1:-1])
    rows = sum(highest > edge for edge in HIGHEST_EDGES_MG_DL[1:-1])
    zones = np.array([list(row) for row in ZONES])[rows, columns]
    return {zone: float(100 * np.mean(zones == zone)) for zone in "ABCDE"}
