"""The report of `bolusd advise`: the person's glucose first, then the advice, then the model's evidence."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path
from statistics import median

from bolusd.daemon.dosing.situation import between
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import AdvisedMeal, Advisory, Curves, Summary, summarise
from bolusd.daemon.learning.cleaning import DosedMeal
from bolusd.daemon.reports import advice_charts, glucose, page
from bolusd.daemon.reports.metrics import trace_metrics
from bolusd.daemon.units import glucose_number, glucose_text, in_unit
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MINUTE_S

NO_OUTCOME = (
    "Advice on past data shows no outcome: nobody took the advised doses, so nothing here says that they "
    "would have been better or safe."
)
FAILED = (
    "The model FAILED validation on the days that it learned from, so none of this advice comes from its "
    "forecast. Each dose is the habitual one, less insulin on board and any negative correction. "
    "Learn from more days, with --train-days."
)
MEALS_OF_THE_DAY = {"Breakfast": range(4, 11), "Lunch": range(11, 16), "Dinner": (*range(16, 24), *range(4))}
LIKE_DOSE_SHARE = 0.1
LARGEST_DIFFERENCES = 5
MOST_WEEKS_DRAWN = 26


def write_report(
    path: Path, advisory: Advisory, curves: Curves | None, learning: Sequence[str], unit: str
) -> None:
    history, meals, summary = advisory.whole.history, advisory.meals, summarise(advisory.meals)
    failed = advisory.model.validation.failed
    parts = [
        *map(page.warning, warnings(advisory)),
        page.heading("Time in range"),
        *_time_in_range(history, unit),
        page.heading("The pattern at each meal"),
        page.paragraph("The line is the median, and the bands hold the middle 50% and 90% of the meals."),
        page.panels(
            advice_charts.patterns(history, _by_time_of_day(history, advisory.whole.dosed_meals), unit)
        ),
        page.heading("The learned curves"),
        *([page.warning("Do not rely on these curves: the model failed validation.")] if failed else []),
        page.panels(advice_charts.curves(curves, unit))
        if curves
        else page.paragraph("No meal had a forecast."),
        page.heading("Where the advice differs"),
        page.paragraph(NO_OUTCOME),
        page.bullets(dose_findings(advisory, summary)),
        *_differences(history, meals, unit),
        page.folded("Refusals, reductions and warnings", [_reasons(meals, unit)]),
        page.heading("How far the forecast can be trusted"),
        page.bullets(forecast_findings(summary, failed, unit)),
        page.panels([advice_charts.errors(meals, unit)] if summary.scored else []),
        page.folded("How the model was learned", [page.bullets(learning)]),
        page.heading("Meal by meal"),
        *_weeks(history, meals, unit),
    ]
    page.write(path, "Advice beside the doses given", parts)


def warnings(advisory: Advisory) -> list[str]:
    """What a reader must know before any figure."""
    return [*([FAILED] if advisory.model.validation.failed else []), *advisory.whole.notes]


def dose_findings(advisory: Advisory, summary: Summary) -> list[str]:
    lines = [f"Of {summary.meals} later meals with a bolus, {summary.refused} would have had no dose."]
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
            f"{advised.decision.dose_u:.1f}",
            ", ".join(reason.code for reason in advised.decision.reasons),
        ]
        for advised in meals
    ]


def _time_in_range(history: History, unit: str) -> Iterator[page.Html]:
    start_s, end_s = history.readings[0].time_s, history.readings[-1].time_s
    if metrics := trace_metrics(history.readings, start_s, end_s + 5 * MINUTE_S):
        yield from glucose.time_in_range(metrics, unit)
        days = f"{history.local_time(start_s):%Y-%m-%d} to {history.local_time(end_s):%Y-%m-%d}"
        yield page.paragraph(
            f"That is from {days}. The sensor ran for {metrics['present_pct']:.0f}% of that time."
        )
        details = page.panels(
            [glucose.daily_profile([history], unit), glucose.metrics_table(metrics, unit)], wide=True
        )
        yield page.folded("The day's profile, and all the consensus metrics", [details])


def _by_time_of_day(history: History, meals: Sequence[DosedMeal]) -> dict[str, list[DosedMeal]]:
    kinds = {
        name: [meal for meal in meals if history.local_time(meal.time_s).hour in hours]
        for name, hours in MEALS_OF_THE_DAY.items()
    }
    return {name: own for name, own in kinds.items() if own}


def _differences(history: History, meals: Sequence[AdvisedMeal], unit: str) -> Iterator[page.Html]:
    # A meal with no current reading is refused whatever the model thinks, so it shows no difference.
    advised_u = {each.meal: each.decision.dose_u for each in meals if each.glucose_mg_dl is not None}
    lines = []
    for name, own in _by_time_of_day(history, list(advised_u)).items():
        shares = [advised_u[meal] / meal.dose_u - 1 for meal in own]
        lines.append(
            f"{name}: typically {median(advised_u[meal] for meal in own):.1f} U was advised and "
            f"{median(meal.dose_u for meal in own):.1f} U given. Of {len(own)} with a reading, "
            f"the advice was over a tenth larger for {sum(share > LIKE_DOSE_SHARE for share in shares)} "
            f"and smaller for {sum(share < -LIKE_DOSE_SHARE for share in shares)}."
        )
    yield page.panels([advice_charts.doses(meals), page.bullets(lines)], wide=True)
    read = [advised for advised in meals if advised.decision.dose_u]
    read.sort(key=lambda advised: -abs(advised.decision.dose_u - advised.meal.dose_u))
    header, rows = meal_table(history, read[:LARGEST_DIFFERENCES], unit)
    for row, advised in zip(rows, read, strict=False):
        row[0] = f"{history.local_time(advised.meal.start_s):%a %d %b %Y, %H:%M}"
        row.insert(-1, _what_followed(history, advised.meal, unit))
    caption = (
        "The largest differences where a dose was advised, with the glucose that followed the dose given."
    )
    if rows:
        yield page.table([*header[:-1], "Next 4 hours", header[-1]], rows, caption, stacked=True)


def _what_followed(history: History, meal: DosedMeal, unit: str) -> str:
    readings = between(history.readings, meal.start_s, meal.start_s + 4 * HOUR_S)
    mg_dl = [reading.mg_dl for reading in readings if reading.mg_dl >= LOW_MARKER_MG_DL]
    return f"{glucose_number(min(mg_dl), unit)} to {glucose_number(max(mg_dl), unit)}" if mg_dl else "–"


def _reasons(meals: Sequence[AdvisedMeal], unit: str) -> page.Html:
    reasons = [reason for advised in meals for reason in advised.decision.reasons]
    if not reasons:
        return page.paragraph("There were none.")
    example = {reason.code: in_unit(reason.message, unit) for reason in reasons}
    counts = Counter(reason.code for reason in reasons).most_common()
    rows = [(code, count, example[code]) for code, count in counts]
    return page.table(["Code", "Meals", "For example"], rows, stacked=True)


def _weeks(history: History, meals: Sequence[AdvisedMeal], unit: str) -> Iterator[page.Html]:
    def monday(advised: AdvisedMeal) -> date:
        day = history.local_time(advised.meal.start_s).date()
        return day - timedelta(day.weekday())

    for index, (start, group) in enumerate(groupby(meals, monday)):
        week = list(group)
        drawn = [advice_charts.week(history, week, unit)] if index < MOST_WEEKS_DRAWN else []
        table = page.table(*meal_table(history, week, unit), stacked=True)
        yield page.folded(f"Week of {start} (meals: {len(week)})", [page.panels([*drawn, table], wide=True)])
