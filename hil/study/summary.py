"""The study's figures, as plain JSON values. Statistics are over people, each first averaged over the seeds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import wilcoxon

from bolusd.hil.study.arms import PRESETS, RIVALS
from bolusd.hil.study.grid import zone_shares_pct
from bolusd.hil.study.plan import Plan
from bolusd.hil.study.product import COUNTS, LIMITS
from bolusd.hil.study.trials import Run, Runs, Strengths

Json = dict[str, Any]


def summarise(plan: Plan, runs: Runs, strengths: Strengths) -> Json:
    protocols = {key: _protocol(plan, key, runs, strengths) for key in plan.protocols}
    return {
        "physiology": plan.physiology,
        "seeds": list(plan.seeds),
        "max_bolus_u": LIMITS.max_bolus_u,
        "max_iob_u": LIMITS.max_iob_u,
        "protocols": protocols,
        "targets": [],  # kept for programs that read it
        "worse_off": [
            row
            for key, protocol in protocols.items()
            for arm in protocol["everybody"]
            if protocol["control"] and arm not in (*RIVALS, *PRESETS)
            for row in _worse_off(key, arm, protocol, runs)
        ],
    }


def means(rows: Iterable[Mapping[str, float]]) -> dict[str, float]:
    listed = list(rows)
    return {key: float(np.mean([row[key] for row in listed])) for key in listed[0]}


def wilcoxon_p(values: Sequence[float], controls: Sequence[float]) -> float:
    """Two-sided and paired. Equal pairs are left out, and where all are equal p is 1."""
    differences = np.round(np.subtract(values, controls), 9)
    differences = differences[differences != 0]
    return float(wilcoxon(differences).pvalue) if len(differences) else 1.0


def _protocol(plan: Plan, key: str, runs: Runs, strengths: Strengths) -> Json:
    arms, control = plan.arms_in(key), plan.control_in(key)
    people = {
        person.name: {arm: means(run.metrics for run in runs[key, arm, person.name]) for arm in arms}
        for person in plan.people
    }

    def figures(names: Sequence[str], arm: str) -> Json:
        trials = [run for name in names for run in runs[key, arm, name]]
        against = control if arm != control else None
        return {
            **_spread([people[name] for name in names], arm, against),
            **_gain([(runs[key, arm, name], runs[key, against, name]) for name in names] if against else []),
            **_counts(trials),
            "mean_without_second_offer": _without_second_offer(trials),
            "grid_zones_pct": zone_shares_pct(trials),
        }

    return {
        "title": plan.protocol(key).title,
        "control": control,
        "everybody": {arm: figures(list(people), arm) for arm in arms},
        "cohorts": {
            cohort: {arm: figures(names, arm) for arm in arms} for cohort, names in plan.cohorts.items()
        },
        "people": people,
        "tuned_carb_ratio_g_per_u": {
            person.name: person.carb_ratio_g_per_u / strengths[key, person.name]
            for person in plan.people
            if (key, person.name) in strengths
        },
    }


def _spread(people: Sequence[Json], arm: str, control: str | None) -> Json:
    def column(of_arm: str, metric: str) -> list[float]:
        return [person[of_arm][metric] for person in people]

    metrics = list(people[0][arm])
    return {
        "mean": means(person[arm] for person in people),
        "median": {m: float(np.median(column(arm, m))) for m in metrics},
        "iqr": {m: float(np.ptp(np.percentile(column(arm, m), [25, 75]))) for m in metrics},
        "p": {m: wilcoxon_p(column(arm, m), column(control, m)) for m in metrics} if control else None,
    }


def _gain(pairs: Sequence[tuple[Sequence[Run], Sequence[Run]]]) -> Json:
    """Points of time in range over the control, and their standard error over the seeds."""
    if not pairs:
        return {"gain_points": None, "gain_standard_error": None}
    in_range = np.array([[[run.metrics["in_range_pct"] for run in runs] for runs in pair] for pair in pairs])
    by_seed = (in_range[:, 0] - in_range[:, 1]).mean(axis=0)
    error = float(by_seed.std(ddof=1) / len(by_seed) ** 0.5) if len(by_seed) > 1 else None
    return {"gain_points": float(by_seed.mean()), "gain_standard_error": error}


def _without_second_offer(runs: Sequence[Run]) -> dict[str, float] | None:
    rows = [run.metrics_without_second_offer for run in runs if run.metrics_without_second_offer]
    return means(rows) if rows else None


def _counts(runs: Sequence[Run]) -> Json:
    return {"trials": len(runs), **{count: sum(run.counts[count] for run in runs) for count in COUNTS}}


def _worse_off(key: str, arm: str, protocol: Json, runs: Runs) -> list[Json]:
    """Everybody with less time in range, or more under 54, on this arm than on the control."""
    rows = []
    for name, arms in protocol["people"].items():
        own, control = arms[arm], arms[protocol["control"]]
        points = {
            f"{band}_points": own[f"{band}_pct"] - control[f"{band}_pct"]
            for band in ("in_range", "under_54", "under_70", "over_180")
        }
        if round(points["in_range_points"], 9) < 0 or round(points["under_54_points"], 9) > 0:
            ratio = (
                own["bolus_u_per_day"] / control["bolus_u_per_day"] if control["bolus_u_per_day"] else None
            )
            counts = _counts(runs[key, arm, name])
            rows.append(
                {"protocol": key, "arm": arm, "name": name, **points, "insulin_ratio": ratio, **counts}
            )
    return sorted(rows, key=lambda row: row["in_range_points"])
