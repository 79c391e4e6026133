"""What `bolusd advise` found, in words and rows for the terminal and the report alike."""

from collections.abc import Sequence

from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import AdvisedMeal, Advisory, Summary
from bolusd.daemon.units import glucose_number, glucose_text

NO_OUTCOME = (
    "Advice on past data shows no outcome: nobody took the advised doses, so nothing here says that they "
    "would have been better or safe."
)
FAILED = (
    "The model FAILED validation on the days that it learned from, so none of this advice comes from its "
    "forecast. Each dose is the habitual one, less insulin on board and any negative correction. "
    "Learn from more days, with --train-days."
)
FEW_MEALS = 10
# A reason's own sentence tells a supervisor what to do now, which misleads about a meal of last month.
PHRASE_OF_CODE = {
    **dict.fromkeys(("no_glucose", "stale_glucose"), "no current reading"),
    **dict.fromkeys(("method_ceiling", "held_near_habit"), "capped at what the usual dose justifies"),
    **dict.fromkeys(
        ("flat_trace", "jumping_trace", "high_marker", "sensor_gap", "noisy_sensor"), "doubtful readings"
    ),
    **dict.fromkeys(("meal_had_insulin", "further_dose"), "reduced for a bolus just before"),
    **dict.fromkeys(("max_bolus", "max_iob", "max_hourly", "meal_cap"), "held to a safety limit"),
    "iob_subtracted": "reduced for insulin on board",
    "below_target": "reduced, as glucose was under the target",
    "forecast_low": "reduced, to avoid a low",
    "like_meal": "only if this was a second meal",
    "large_meal": "only if the grams are right",
    "zero_dose": "under one pump step",
    "earlier_reading": "worked out at the last reading",
}


def warnings(advisory: Advisory) -> list[str]:
    """What a reader must know before any figure."""
    return [*([FAILED] if advisory.model.validation.failed else []), *advisory.whole.notes]


def doubts(summary: Summary) -> list[str]:
    """What makes this advice weaker than it looks."""
    findings = {
        f"This advice could be checked on only {summary.scored} of the meals, too few to judge it by.": (
            summary.scored < FEW_MEALS
        ),
        "On the later meals, the forecast was no better than repeating the last reading. Do not rely on it.": (
            (summary.rmse_ratio or 0) >= 1
        ),
    }
    return [sentence for sentence, holds in findings.items() if holds]


def dose_findings(advisory: Advisory, summary: Summary) -> list[str]:
    unread = sum(advised.glucose_mg_dl is None for advised in advisory.meals)
    refused = f"{summary.refused}"
    if unread:
        refused = f"{unread} had no current sensor reading, and {summary.refused - unread} of the rest"
    lines = [f"Of {summary.meals} later meals with a bolus, {refused} would have had no dose."]
    if summary.median_dose_ratio is not None:
        lines.append(f"The median advised dose was {summary.median_dose_ratio:.2f} × the dose given.")
    if early := sum(advised.worked_out_s < advised.meal.start_s for advised in advisory.meals):
        lines.append(
            f"For {early} of them the last reading was over 12 min old, as is usual with a 15-minute sensor. "
            "They were worked out at the time of that reading. The running daemon would wait for a newer one."
        )
    return lines


def forecast_findings(summary: Summary, failed: bool, unit: str) -> list[str]:
    if summary.rmse_mg_dl is None or summary.last_reading_rmse_mg_dl is None:
        return ["No later meal has CGM readings to check a forecast against."]
    ratio = "" if summary.rmse_ratio is None else f": a ratio of {summary.rmse_ratio:.2f}"
    raises = summary.insulin_raises_forecast
    return [
        *(["The model FAILED validation, and the figures that follow do not change that."] if failed else []),
        f"Over the 2 hours after {summary.scored} later meals, the forecast at the dose given erred by "
        f"{glucose_text(summary.rmse_mg_dl, unit)} (RMSE), and repeating the last reading by "
        f"{glucose_text(summary.last_reading_rmse_mg_dl, unit)}{ratio}.",
        f"The 90% band held {summary.band_coverage:.0%} of the readings.",
        f"More insulin raised the forecast in {raises} meals."
        if raises
        else "More insulin never raised the forecast.",
    ]


def meal_table(
    history: History, meals: Sequence[AdvisedMeal], unit: str
) -> tuple[list[str], list[list[str]]]:
    header = ["Meal", f"Glucose, {unit}", "Carbs, g", "On board, U", "Given, U", "Advised, U", "Reasons"]
    return header, [
        [
            f"{history.local_time(advised.meal.start_s):%a %Y-%m-%d %H:%M}",
            "–" if advised.glucose_mg_dl is None else glucose_number(advised.glucose_mg_dl, unit),
            "–" if advised.meal.carbs_g is None else f"{advised.meal.carbs_g:.0f}",
            f"{advised.decision.verdict.iob_u:.1f}",
            f"{advised.meal.dose_u:.1f}",
            "–" if advised.glucose_mg_dl is None else f"{advised.decision.dose_u:.1f}",
            "; ".join(reason_phrases(advised)),
        ]
        for advised in meals
    ]


def reason_phrases(advised: AdvisedMeal) -> list[str]:
    codes = (reason.code for reason in advised.decision.reasons)
    shown = (code for code in codes if code != "iob_subtracted" or round(advised.decision.verdict.iob_u, 1))
    return list(dict.fromkeys(PHRASE_OF_CODE.get(code, code.replace("_", " ")) for code in shown))
