"""The study's summary as tables, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

from bolusd.daemon.reports.metrics import LABELS
from bolusd.hil.study.arms import RIVALS, describe
from bolusd.hil.study.product import COUNTS
from bolusd.hil.study.summary import Json

COHORT_TITLES = {
    "adult": "adults",
    "adolescent": "adolescents",
    "child": "children",
    "hovorka": "Hovorka adults",
}
MODELS = {"uva-padova": "the UVA/Padova model", "hovorka": "Hovorka's model", "both": "two physiologies"}
FIGURE_SPACE = "\u2007"  # as wide as a digit, and a browser keeps it
PAPER_ROWS = {
    **{key: LABELS[key] for key in list(LABELS)[:7]},
    "at_0700_mg_dl": "Mean glucose at 07:00 (mg/dL)",
}
HEADLINE_COLUMNS = {
    "in_range_pct": "70–180",
    "under_70_pct": "<70",
    "under_54_pct": "<54",
    "over_250_pct": ">250",
    "mean_mg_dl": "Mean",
    "cv_pct": "CV",
    "boluses_per_day": "Boluses a day",
    "rescues_per_day": "Lows treated a day",
}
MEAN_COLUMNS = {
    "in_range_pct": "70–180",
    "under_70_pct": "<70",
    "under_54_pct": "<54",
    "over_180_pct": ">180",
    "over_250_pct": ">250",
    "mean_mg_dl": "Mean",
    "cv_pct": "CV",
    "gmi_pct": "GMI",
    "gri": "GRI",
    "lbgi": "LBGI",
    "hbgi": "HBGI",
}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str


def cohort_title(cohort: str) -> str:
    return COHORT_TITLES.get(cohort, cohort)


def introduction(summary: Json) -> str:
    seeds = summary["seeds"]
    which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
    return (
        f"These are virtual patients of {MODELS[summary['physiology']]}, with {which}. The figures are of true "
        "glucose, in mg/dL, and every arm has the same luck. bolusd first learns from one week, and then doses "
        f"through its real controller and gate, with at most {summary['max_bolus_u']:g} U a bolus and "
        f"{summary['max_iob_u']:g} U on board. The calculators and rules have no gate."
    )


def of_arms(summary: Json) -> Table:
    arms = {arm: describe(arm) for protocol in summary["protocols"].values() for arm in protocol["everybody"]}
    caption = "CR is the person's own carb ratio, and CF their correction factor."
    return Table(["Arm", "Doses by"], list(arms.items()), caption * any("CR" in it for it in arms.values()))


def of_relearning(summary: Json) -> Table:
    rows = [
        [
            f"{row['carb_ratio_factor']:.0%}",
            cohort_title(row["cohort"]),
            *map(_ranges, (row["on_calculator"], *row["weeks"], row["weeks_on_first_model"][-1])),
            f"{row['gain_points']:+.1f}",
            f"{min(row['people_gain_points'].values()):+.1f}",
            f"{row['models_accepted']:.1f}",
        ]
        for row in summary["relearning"]
    ]
    weeks = [f"Week {number}" for number, _ in enumerate(summary["relearning"][0]["weeks"], 1)]
    return Table(
        ["CR", "Cohort", "Calculator", *weeks, "First model", "Gain", "Least", "Accepted"],
        rows,
        "Percent of time in range / under 70 in free living: a week on the calculator at this share of the person's "
        "CR, then daily relearning. First model is the last week without relearning. Gain is the points in range "
        "above that, and Least the smallest of any person. Accepted is the mean count of new models.",
    )


def headlines(summary: Json, key: str) -> list[Table]:
    protocol = summary["protocols"][key]
    tables = (_everybody(protocol), _by_cohort(protocol), _worse_off(summary, key))
    return [table for table in tables if table.rows]


def details(protocol: Json) -> list[Table]:
    tables = [
        _of_people(protocol),
        _means(protocol),
        *(
            _as_in_the_paper(protocol, cohort)
            for cohort in protocol["cohorts"]
            if len(protocol["people"]) > 1
        ),
        _second_offers(protocol),
    ]
    return [table for table in tables if table.rows]


def _of_people(protocol: Json) -> Table:
    rows = [
        [name, *(_ranges(means, "in_range_pct", "under_70_pct", "under_54_pct") for means in arms.values())]
        for name, arms in protocol["people"].items()
    ]
    caption = f"{protocol['title']}, each person: percent of time in range / under 70 / under 54."
    return Table(["Person", *protocol["everybody"]], rows, caption)


def _ranges(means: Json, *keys: str) -> str:
    return " / ".join(
        f"{means[key]:.1f}".rjust(4, FIGURE_SPACE) for key in keys or ("in_range_pct", "under_70_pct")
    )


def _everybody(protocol: Json) -> Table:
    rows = [
        [
            arm,
            *(f"{figures['mean'][metric]:.1f}" for metric in HEADLINE_COLUMNS),
            f"{figures['grid_zones_pct']['A'] + figures['grid_zones_pct']['B']:.0f}",
            _gain(figures),
        ]
        for arm, figures in protocol["everybody"].items()
    ]
    caption = (
        f"{protocol['title']}, the mean of everybody. Ranges are in percent of time, and A+B is the percent of days "
        "in those zones of the control-variability grid."
    )
    if control := protocol["control"]:
        caption += f" The gain is in points of time in range over {control}"
        caption += ", ± its standard error where there are several seeds."
    for arm, figures in protocol["everybody"].items():
        if failures := figures["function_failures"]:
            caption += f" WARNING: {arm} FAILED on {failures} meals, which got no dose from it."
    return Table(["Arm", *HEADLINE_COLUMNS.values(), "A+B", "Gain"], rows, caption)


def _gain(figures: Json) -> str:
    gain, error = figures["gain_points"], figures["gain_standard_error"]
    return "" if gain is None else f"{gain:+.1f}" + ("" if error is None else f" ± {error:.1f}")


def _by_cohort(protocol: Json) -> Table:
    rows = [
        [cohort_title(cohort), *(_ranges(arm["mean"]) for arm in arms.values())]
        for cohort, arms in protocol["cohorts"].items()
    ]
    caption = f"{protocol['title']}: mean percent of time in 70–180 mg/dL / under 70."
    return Table(["Cohort", *protocol["everybody"]], rows if len(rows) > 1 else [], caption)


def _worse_off(summary: Json, key: str) -> Table:
    protocol = summary["protocols"][key]
    keys = ("in_range_points", "under_54_points", "under_70_points", "over_180_points")
    return Table(
        ["Arm", "Person", "70–180", "<54", "<70", ">180", "Insulin", "Meals refused", "Failed models"],
        [
            [
                row["arm"],
                row["name"],
                *(f"{row[key]:+.2f}" for key in keys),
                "" if row["insulin_ratio"] is None else f"{row['insulin_ratio']:.0%}",
                row["refusals"],
                row["failed_validation"],
            ]
            for row in summary["worse_off"]
            if row["protocol"] == key
        ],
        f"{protocol['title']}: everybody who is worse off than on {protocol['control']}, with less time in range "
        "or more under 54. The changes are in points, and the insulin is their boluses as a share of that arm's.",
    )


def _means(protocol: Json) -> Table:
    rows = [
        [cohort_title(cohort), arm, *(f"{figures['mean'][metric]:.1f}" for metric in MEAN_COLUMNS)]
        for cohort, arms in protocol["cohorts"].items()
        for arm, figures in arms.items()
    ]
    caption = (
        f"{protocol['title']}: means of the consensus metrics. Ranges are in percent of time. CV is the coefficient of "
        "variation, GMI an estimate of HbA1c, GRI the glycaemia risk index, and LBGI and HBGI the indices of low and "
        "of high glucose."
    )
    return Table(["Cohort", "Arm", *MEAN_COLUMNS.values()], rows, caption)


def _as_in_the_paper(protocol: Json, cohort: str) -> Table:
    header, columns = ["Metric"], [list(PAPER_ROWS.values())]
    for arm, figures in protocol["cohorts"][cohort].items():
        header.append(arm)
        columns.append([f"{figures['median'][m]:.1f} ({figures['iqr'][m]:.1f})" for m in PAPER_ROWS])
        if figures["p"]:
            header.append("p")
            columns.append([f"{figures['p'][m]:.3f}" for m in PAPER_ROWS])
    caption = f"{protocol['title']}, {cohort_title(cohort)}: median (IQR) over people"
    if control := protocol["control"]:
        caption += f", and Wilcoxon's paired p against {control}"
    return Table(header, list(zip(*columns, strict=True)), f"{caption}.")


def _second_offers(protocol: Json) -> Table:
    ours = [
        (cohort_title(cohort), arm, figures)
        for cohort, arms in protocol["cohorts"].items()
        for arm, figures in arms.items()
        if arm not in RIVALS
    ]
    header, caption = (
        ["Cohort", "Arm", "Trials", *COUNTS.values()],
        f"{protocol['title']}: counts over all trials.",
    )
    rows = [
        [cohort, arm, *(figures[count] for count in ("trials", *COUNTS))] for cohort, arm, figures in ours
    ]
    if any(figures["mean_without_second_offer"] for *_, figures in ours):
        header += ["With", "Without"]
        caption += (
            " Then the percent in range / under 70, with and without the second offer of a refused meal."
        )
        for row, (*_, figures) in zip(rows, ours, strict=True):
            without = figures["mean_without_second_offer"]
            row += [_ranges(figures["mean"]), _ranges(without) if without else ""]
    return Table(header, rows, caption)
