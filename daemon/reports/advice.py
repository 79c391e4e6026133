"""The report of `bolusd advise`: the person's glucose first, then the advice, then the model's evidence."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path
from statistics import median

from bolusd.daemon.dosing.situation import between
from bolusd.daemon.history.importing import ZONE_NOTES
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.advisory import AdvisedMeal, Advisory, Curves, summarise
from bolusd.daemon.learning.cleaning import DosedMeal
from bolusd.daemon.reports import advice_charts, glucose, page
from bolusd.daemon.reports.advice_findings import (
    NO_OUTCOME,
    dose_findings,
    doubts,
    forecast_findings,
    meal_table,
    reason_phrases,
    warnings,
)
from bolusd.daemon.reports.metrics import trace_metrics
from bolusd.daemon.units import glucose_number
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MINUTE_S

MEALS_OF_THE_DAY = {"Breakfast": range(4, 11), "Lunch": range(11, 16), "Dinner": (*range(16, 24), *range(4))}
LIKE_DOSE_SHARE = 0.1
LARGEST_DIFFERENCES = 5
MOST_WEEKS_DRAWN = 26
OF_THE_CURVES = (
    "These show how far the forecast moves at a typical meal. Its first hours lean towards the course that this "
    "person's meals usually take, so a curve can be flatter than the effect that was learned."
)


def write_report(
    path: Path,
    advisory: Advisory,
    curves: Curves | None,
    learning: Sequence[str],
    import_notes: Mapping[str, int],
    unit: str,
) -> None:
    history, meals, summary = advisory.whole.history, advisory.meals, summarise(advisory.meals)
    failed = advisory.model.validation.failed
    parts = [
        *map(page.warning, (*warnings(advisory), *doubts(summary))),
        *(
            page.warning(f"The times of day may be wrong: {note}.")
            for note in ZONE_NOTES
            if note in import_notes
        ),
        page.heading("Time in range"),
        *_time_in_range(history, unit),
        page.heading("The pattern at each meal"),
        page.paragraph("The line is the median, and the bands hold the middle 50% and 90% of the meals."),
        page.panels(
            advice_charts.patterns(history, _by_time_of_day(history, advisory.whole.dosed_meals), unit)
        ),
        page.heading("The learned curves"),
        *([page.warning("Do not rely on these curves: the model failed validation.")] if failed else []),
        page.paragraph(OF_THE_CURVES if curves else "No meal had a forecast."),
        page.panels(advice_charts.curves(curves, unit) if curves else []),
        page.heading("Where the advice differs"),
        page.paragraph(NO_OUTCOME),
        page.bullets(dose_findings(advisory, summary)),
        *_differences(history, meals, unit),
        page.folded("Refusals, reductions and warnings", [_reasons(meals)]),
        page.heading("How far the forecast can be trusted"),
        page.bullets(forecast_findings(summary, failed, unit)),
        page.panels([advice_charts.errors(meals, unit)] if summary.scored else []),
        page.folded("How the model was learned", [page.bullets(learning)]),
        *_worth_checking(import_notes),
        page.heading("Meal by meal"),
        *_weeks(history, meals, unit),
    ]
    page.write(path, "Advice beside the doses given", parts)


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
            f"{median(meal.dose_u for meal in own):.1f} U given. The advice was over 10% more in "
            f"{sum(share > LIKE_DOSE_SHARE for share in shares)} of {len(own)} meals, "
            f"and over 10% less in {sum(share < -LIKE_DOSE_SHARE for share in shares)}."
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


def _reasons(meals: Sequence[AdvisedMeal]) -> page.Html:
    counts = Counter(phrase for advised in meals for phrase in reason_phrases(advised)).most_common()
    return page.table(["Reason", "Meals"], counts) if counts else page.paragraph("There were none.")


def _worth_checking(import_notes: Mapping[str, int]) -> Iterator[page.Html]:
    if import_notes:
        yield page.heading("Worth checking in the files")
        yield page.table(["What was found or assumed", "How many"], import_notes.items())


def _weeks(history: History, meals: Sequence[AdvisedMeal], unit: str) -> Iterator[page.Html]:
    def monday(advised: AdvisedMeal) -> date:
        day = history.local_time(advised.meal.start_s).date()
        return day - timedelta(day.weekday())

    for index, (start, group) in enumerate(groupby(meals, monday)):
        week = list(group)
        drawn = [advice_charts.week(history, week, unit)] if index < MOST_WEEKS_DRAWN else []
        table = page.table(*meal_table(history, week, unit), stacked=True)
        yield page.folded(f"Week of {start} (meals: {len(week)})", [page.panels([*drawn, table], wide=True)])
