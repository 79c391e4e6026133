"""The consensus CGM metrics (Battelino et al., 2019), the glycaemia risk index and Kovatchev's indices."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bolusd.safety.records import LOW_MARKER_MG_DL, MINUTE_S, Reading

LABELS = {
    "under_54_pct": "Under 54 mg/dL (%)",
    "under_70_pct": "Under 70 mg/dL (%)",
    "in_range_pct": "70–180 mg/dL (%)",
    "over_180_pct": "Over 180 mg/dL (%)",
    "over_250_pct": "Over 250 mg/dL (%)",
    "mean_mg_dl": "Mean glucose (mg/dL)",
    "sd_mg_dl": "SD of glucose (mg/dL)",
    "cv_pct": "Coefficient of variation (%)",
    "gmi_pct": "Glucose management indicator (%)",
    "gri": "Glycaemia risk index",
    "lbgi": "Low blood glucose index",
    "hbgi": "High blood glucose index",
    "present_pct": "Data present (%)",
}
RISK_SCALE_MG_DL = (20, 600)  # where the risk function is defined
PERIOD_RANGE_S = (5 * MINUTE_S, 15 * MINUTE_S)
PERIOD_JITTER = 1.5


def glucose_metrics(mg_dl: ArrayLike, weights: ArrayLike | None = None) -> dict[str, float]:
    """Of values that stand for equal times, or for times in proportion to `weights`."""
    glucose = np.asarray(mg_dl, dtype=float)
    shares = np.ones_like(glucose) if weights is None else np.asarray(weights, dtype=float)
    total = shares.sum()

    def mean(values: ArrayLike) -> float:
        return float(shares @ values / total)

    under_54, under_70 = 100 * mean(glucose < 54), 100 * mean(glucose < 70)
    over_180, over_250 = 100 * mean(glucose > 180), 100 * mean(glucose > 250)
    mean_mg_dl = mean(glucose)
    sd_mg_dl = (mean((glucose - mean_mg_dl) ** 2) * len(glucose) / max(len(glucose) - 1, 1)) ** 0.5
    gri = 3.0 * under_54 + 2.4 * (under_70 - under_54) + 1.6 * over_250 + 0.8 * (over_180 - over_250)
    symmetric = 1.509 * (np.log(np.clip(glucose, *RISK_SCALE_MG_DL)) ** 1.084 - 5.381)
    return {
        "under_54_pct": under_54,
        "under_70_pct": under_70,
        "in_range_pct": 100 * mean((glucose >= 70) & (glucose <= 180)),
        "over_180_pct": over_180,
        "over_250_pct": over_250,
        "mean_mg_dl": mean_mg_dl,
        "sd_mg_dl": sd_mg_dl,
        "cv_pct": 100 * sd_mg_dl / mean_mg_dl,
        "gmi_pct": 3.31 + 0.02392 * mean_mg_dl,
        "gri": min(gri, 100.0),
        "lbgi": 10 * mean(np.minimum(symmetric, 0) ** 2),
        "hbgi": 10 * mean(np.maximum(symmetric, 0) ** 2),
    }


def trace_metrics(readings: Iterable[Reading], start_s: float, end_s: float) -> dict[str, float] | None:
    """Of a real trace from `start_s` up to `end_s`, with the share of data present; None without a reading.

    A reading stands for the time until the next, or for the sensor's period before a gap, so copies and
    changes of sensor carry no extra weight. LOW and HIGH count as 39 and 401; error codes count as missing.
    """
    rows = sorted(
        {(r.time_s, r.mg_dl) for r in readings if start_s <= r.time_s < end_s and r.mg_dl >= LOW_MARKER_MG_DL}
    )
    if not rows:
        return None
    times_s, mg_dl = np.array(rows).T
    spans_s = np.diff(times_s, append=end_s)
    # The period is judged nearby, as one history may hold both 5-minute and 15-minute sensors.
    nearby_s = np.lib.stride_tricks.sliding_window_view(np.pad(spans_s, 5, mode="reflect"), 11)
    periods_s = np.clip(np.percentile(nearby_s, 70, axis=1), *PERIOD_RANGE_S)
    spans_s = np.where(spans_s > PERIOD_JITTER * periods_s, periods_s, spans_s)
    return {**glucose_metrics(mg_dl, spans_s), "present_pct": float(100 * spans_s.sum() / (end_s - start_s))}
