"""The study's figures, as plain JSON values. Statistics are over people, each first averaged over the seeds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import wilcoxon

from bolusd.hil.study.arms import CALCULATOR, RESPONSE, TUNED
from bolusd.hil.study.trials import Plan, Run, Runs, Strengths
from bolusd.hil.study.ward import LIMITS

Json = dict[str, Any]

# Points of time in range that `response` must gain on the calculator, with at most half its time under 70.
FLOORS = {
    "a": {"adult": 4.0, "adolescent": 6.5, "child": 6.0},
    "free": {"adult": 4.0, "adolescent": 5.5, "child": 7.5},
}
FLOOR_SHARE_OF_LOWS = 0.5
AIM_SHARE_OF_LOWS = 0.25  # of the tuned calculator's
AIM_WORST_POINTS = -2.0
COUNTS = ("refusals", "second_offers", "failed_validation")


def summarise(plan: Plan, runs: Runs, strengths: Strengths) -> Json:
    protocols = {key: _protocol(plan, key, runs, strengths) for key in plan.protocols}
    compared = protocols if {CALCULATOR, RESPONSE} <= set(plan.arms) else {}
    return {
        "physiology": plan.physiology,
        "seeds": list(plan.seeds),
        "max_bolus_u": LIMITS.max_bolus_u,
        "max_iob_u": LIMITS.max_iob_u,
        "protocols": protocols,
        "targets": [
            _target(key, cohort, compared[key], runs)
            for key in FLOORS
            if key in compared and plan.physiology == "uva-padova"
            for cohort in compared[key]["cohorts"]
        ],
        "worse_off": [row for key in compared for row in _worse_off(key, compared[key]["people"], runs)],
    }


def cohorts(plan: Plan) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for person in plan.people:
        names.setdefault(person.cohort, []).append(person.name)
    return names


def means(rows: Iterable[Mapping[str, float]]) -> dict[str, float]:
    listed = list(rows)
    return {key: float(np.mean([row[key] for row in listed])) for key in listed[0]}


def wilcoxon_p(values: Sequence[float], controls: Sequence[float]) -> float:
    """Two-sided and paired. Equal pairs are left out, and where all are equal p is 1."""
    differences = np.round(np.subtract(values, controls), 9)
    differences = differences[differences != 0]
    return float(wilcoxon(differences).pvalue) if len(differences) else 1.0


def _protocol(plan: Plan, key: str, runs: Runs, strengths: Strengths) -> Json:
    people = {
        person.name: {arm: means(run.metrics for run in runs[key, arm, person.name]) for arm in plan.arms}
        for person in plan.people
    }
    return {
        "cohorts": {
            cohort: {
                arm: {
                    **_spread([people[name] for name in names], arm),
                    **_events([run for name in names for run in runs[key, arm, name]]),
                }
                for arm in plan.arms
            }
            for cohort, names in cohorts(plan).items()
        },
        "people": people,
        "tuned_carb_ratio_g_per_u": {
            person.name: person.carb_ratio_g_per_u / strengths[key, person.name]
            for person in plan.people
            if strengths
        },
    }


def _spread(people: Sequence[Json], arm: str) -> Json:
    def column(of_arm: str, metric: str) -> list[float]:
        return [person[of_arm][metric] for person in people]

    metrics = list(people[0][arm])
    has_control = arm != CALCULATOR and CALCULATOR in people[0]
    return {
        "mean": means(person[arm] for person in people),
        "median": {m: float(np.median(column(arm, m))) for m in metrics},
        "iqr": {m: float(np.ptp(np.percentile(column(arm, m), [25, 75]))) for m in metrics},
        "p": {m: wilcoxon_p(column(arm, m), column(CALCULATOR, m)) for m in metrics} if has_control else None,
    }


def _events(runs: Sequence[Run]) -> Json:
    return {
        "mean_without_second_offer": means(run.metrics_without_second_offer for run in runs),
        **_counts(runs),
    }


def _counts(runs: Sequence[Run]) -> Json:
    return {"trials": len(runs), **{count: sum(getattr(run, count) for run in runs) for count in COUNTS}}


def _bolus_u(runs: Sequence[Run]) -> float:
    return sum(units for run in runs for _, units in run.boluses)


def _target(key: str, cohort: str, protocol: Json, runs: Runs) -> Json:
    arms = protocol["cohorts"][cohort]
    ours, control = arms[RESPONSE]["mean"], arms[CALCULATOR]["mean"]
    names = [name for name in protocol["people"] if name.startswith(f"{cohort}#")]

    def in_range(arm: str) -> list[list[float]]:
        return [[run.metrics["in_range_pct"] for run in runs[key, arm, name]] for name in names]

    gains = np.subtract(in_range(RESPONSE), in_range(CALCULATOR))  # by person and seed
    gain, worst, seeds = float(gains.mean()), float(gains.mean(axis=1).min()), gains.shape[1]
    most_under_70 = FLOOR_SHARE_OF_LOWS * control["under_70_pct"]
    tuned = arms[TUNED]["mean"] if TUNED in arms else None
    return {
        "protocol": key,
        "cohort": cohort,
        "gain_points": gain,
        "gain_standard_error": float(gains.mean(axis=0).std(ddof=1) / seeds**0.5) if seeds > 1 else None,
        "least_gain_points": FLOORS[key][cohort],
        "under_70_pct": ours["under_70_pct"],
        "most_under_70_pct": most_under_70,
        "met": gain >= FLOORS[key][cohort] and ours["under_70_pct"] <= most_under_70,
        "worst_person_points": worst,
        "aim_nobody_worse": worst >= AIM_WORST_POINTS,
        "aim_beats_tuned": tuned and ours["in_range_pct"] > tuned["in_range_pct"],
        "aim_quarter_of_tuned_lows": tuned
        and ours["under_70_pct"] <= AIM_SHARE_OF_LOWS * tuned["under_70_pct"],
    }


def _worse_off(key: str, people: Json, runs: Runs) -> list[Json]:
    """Everybody with less time in range, or more under 54, on `response` than on the calculator."""
    rows = [
        {
            "protocol": key,
            "name": name,
            **{
                f"{band}_points": arms[RESPONSE][f"{band}_pct"] - arms[CALCULATOR][f"{band}_pct"]
                for band in ("in_range", "under_54", "under_70", "over_180")
            },
            "insulin_ratio": _bolus_u(runs[key, RESPONSE, name]) / _bolus_u(runs[key, CALCULATOR, name]),
            **_counts(runs[key, RESPONSE, name]),
        }
        for name, arms in people.items()
    ]
    worse = [
        row for row in rows if round(row["in_range_points"], 9) < 0 or round(row["under_54_points"], 9) > 0
    ]
    return sorted(worse, key=lambda row: row["in_range_points"])
