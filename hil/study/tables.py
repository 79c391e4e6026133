"""The study's summary as tables, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

from bolusd.daemon.reports.metrics import LABELS
from bolusd.hil.study.arms import ARMS, CALCULATOR, TUNED
from bolusd.hil.study.protocols import PROTOCOLS
from bolusd.hil.study.summary import COUNTS, Json

COHORT_TITLES = {"adult": "adults", "adolescent": "adolescents", "child": "children"}
FIGURE_SPACE = "\u2007"  # as wide as a digit, and a browser keeps it
PAPER_ROWS = {
    **{key: LABELS[key] for key in list(LABELS)[:7]},
    "at_0700_mg_dl": "Mean glucose at 07:00 (mg/dL)",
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


def introduction(summary: Json) -> str:
    seeds = summary["seeds"]
    which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
    return (
        f"Virtual patients of the {summary['physiology']} model, {which}. Figures are of true glucose. "
        "All arms have the same meals and sensor noise. The product's methods first learn from one week, and dose "
        f"through its gate, with at most {summary['max_bolus_u']:g} U a bolus and {summary['max_iob_u']:g} U "
        "on board. Nobody takes rescue food."
    )


def of_arms(arms: Sequence[str]) -> Table:
    return Table(["Arm", "Doses by"], [[arm, ARMS[arm]] for arm in arms], "")


def of_relearning(summary: Json) -> Table:
    rows = [
        [
            f"{row['carb_ratio_factor']:.0%}",
            COHORT_TITLES[row["cohort"]],
            *map(_ranges, (row["on_calculator"], *row["weeks"], row["weeks_on_first_model"][-1])),
            f"{row['gain_points']:+.1f}",
            f"{min(row['people_gain_points'].values()):+.1f}",
            f"{row['models_accepted']:.1f}",
            verdict(row["met"]),
        ]
        for row in summary["relearning"]
    ]
    weeks = [f"Week {number}" for number, _ in enumerate(summary["relearning"][0]["weeks"], 1)]
    return Table(
        ["CR", "Cohort", "Calculator", *weeks, "First model", "Gain", "Least", "Accepted", "Target"],
        rows,
        "Percent of time in range / under 70 in free living: a week on the calculator at this share of the person's "
        "CR, then daily relearning. First model is the last week without relearning. Gain is the points in range "
        "above that, and Least the smallest of any person. Accepted is the mean count of new models. From a wrong CR "
        "the target is any gain; from the right one, a loss of at most a point.",
    )


def headlines(summary: Json) -> list[Table]:
    return [table for table in (_overview(summary), *_targets(summary), _worse_off(summary)) if table.rows]


def of_cohorts(key: str, protocol: Json) -> list[Table]:
    tables = [
        _means(key, protocol),
        *(_as_in_the_paper(key, cohort, arms) for cohort, arms in protocol["cohorts"].items()),
        _second_offers(key, protocol),
    ]
    return [table for table in tables if table.rows]


def of_people(key: str, protocol: Json) -> Table:
    people = protocol["people"]
    rows = [
        [name, *(_ranges(means, "in_range_pct", "under_70_pct", "under_54_pct") for means in arms.values())]
        for name, arms in people.items()
    ]
    caption = f"{PROTOCOLS[key].title}, each person: percent of time in range / under 70 / under 54."
    return Table(["Person", *next(iter(people.values()))], rows, caption)


def verdict(met: bool | None) -> str:
    return {True: "met", False: "MISSED", None: "not run"}[met]


def _ranges(means: Json, *keys: str) -> str:
    return " / ".join(
        f"{means[key]:.1f}".rjust(4, FIGURE_SPACE) for key in keys or ("in_range_pct", "under_70_pct")
    )


def _overview(summary: Json) -> Table:
    rows = [
        [PROTOCOLS[key].title, COHORT_TITLES[cohort], *(_ranges(arm["mean"]) for arm in arms.values())]
        for key, protocol in summary["protocols"].items()
        for cohort, arms in protocol["cohorts"].items()
    ]
    arms = next(iter(next(iter(summary["protocols"].values()))["cohorts"].values()))
    return Table(["Protocol", "Cohort", *arms], rows, "Mean percent of time in 70–180 mg/dL / under 70.")


def _targets(summary: Json) -> tuple[Table, Table]:
    floors, aims = [], []
    for target in summary["targets"]:
        where = [PROTOCOLS[target["protocol"]].title, COHORT_TITLES[target["cohort"]]]
        error = target["gain_standard_error"]
        gain = f"{target['gain_points']:+.1f}" + ("" if error is None else f" ± {error:.1f}")
        lows = [f"{target[key]:.2f}" for key in ("under_70_pct", "most_under_70_pct")]
        floors.append([*where, gain, f"{target['least_gain_points']:+.1f}", *lows, verdict(target["met"])])
        worst = f"{verdict(target['aim_nobody_worse'])} ({target['worst_person_points']:+.1f})"
        aims.append(
            [*where, verdict(target["aim_beats_tuned"]), verdict(target["aim_quarter_of_tuned_lows"]), worst]
        )
    return (
        Table(
            ["Protocol", "Cohort", "Gain in range", "At least", "Under 70 (%)", "At most", "Target"],
            floors,
            "Targets for response against the calculator. The gain is in points, ± its standard error over seeds.",
        ),
        Table(
            [
                "Protocol",
                "Cohort",
                "Beats the tuned calculator",
                "A quarter of its lows",
                "Nobody 2 points worse",
            ],
            aims,
            "Aims beyond the targets. In brackets, the smallest gain of any person on the plain calculator.",
        ),
    )


def _worse_off(summary: Json) -> Table:
    keys = ("in_range_points", "under_54_points", "under_70_points", "over_180_points")
    return Table(
        ["Protocol", "Person", "70–180", "<54", "<70", ">180", "Insulin", "Meals refused", "Failed models"],
        [
            [
                PROTOCOLS[row["protocol"]].title,
                row["name"],
                *(f"{row[key]:+.2f}" for key in keys),
                f"{row['insulin_ratio']:.0%}",
                row["refusals"],
                row["failed_validation"],
            ]
            for row in summary["worse_off"]
        ],
        "Everybody with less time in range, or more under 54, on response than on the calculator: the change in "
        "points, and the boluses as a share of the calculator's.",
    )


def _means(key: str, protocol: Json) -> Table:
    rows = [
        [COHORT_TITLES[cohort], arm, *(f"{figures['mean'][metric]:.1f}" for metric in MEAN_COLUMNS)]
        for cohort, arms in protocol["cohorts"].items()
        for arm, figures in arms.items()
    ]
    caption = f"{PROTOCOLS[key].title}: means of the consensus metrics. Ranges are in percent of time."
    return Table(["Cohort", "Arm", *MEAN_COLUMNS.values()], rows, caption)


def _as_in_the_paper(key: str, cohort: str, arms: Json) -> Table:
    header, columns = ["Metric"], [list(PAPER_ROWS.values())]
    for arm, figures in arms.items():
        header.append(arm)
        columns.append([f"{figures['median'][m]:.1f} ({figures['iqr'][m]:.1f})" for m in PAPER_ROWS])
        if figures["p"]:
            header.append("p")
            columns.append([f"{figures['p'][m]:.3f}" for m in PAPER_ROWS])
    caption = (
        f"{PROTOCOLS[key].title}, {COHORT_TITLES[cohort]}: median (IQR) over people, "
        "and Wilcoxon's paired p against the calculator, as in the paper's Tables 2 and 3."
    )
    return Table(header, list(zip(*columns, strict=True)), caption)


def _second_offers(key: str, protocol: Json) -> Table:
    rows = [
        [
            COHORT_TITLES[cohort],
            arm,
            *(figures[count] for count in ("trials", *COUNTS)),
            _ranges(figures["mean"]),
            _ranges(figures["mean_without_second_offer"]),
        ]
        for cohort, arms in protocol["cohorts"].items()
        for arm, figures in arms.items()
        if arm not in (CALCULATOR, TUNED)
    ]
    return Table(
        ["Cohort", "Arm", "Trials", "Meals refused", "Offered again", "Failed models", "With", "Without"],
        rows,
        f"{PROTOCOLS[key].title}: percent in range / under 70, with and without the second offer of a refused meal.",
    )
