"""A trial as a CSV file: the history format, with what was true beside what was known."""

import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from zlib import crc32

from bolusd.daemon.history.text import write_text
from bolusd.hil.patients.body import Array
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.hil.study.life import RESCUE_G, Subject

COLUMNS = ("glucose_mg_dl", "bolus_u", "carbs_g", "basal_u_per_h", "true_glucose_mg_dl", "eaten_g")


def write_trace(folder: Path, arm: str, seed: int, first_minute: int, subject: Subject, truth: Array) -> None:
    chart = subject.chart
    times_s = [chart.time_at(first_minute + index * PERIOD_MIN) for index in range(len(truth) + 1)]
    start_s, end_s = times_s[0], times_s.pop()
    eaten = [(chart.time_at(serving.minute), serving.eaten_g) for serving in subject.luck.servings]
    amounts = {
        "glucose_mg_dl": zip(times_s, chart.mg_dl[first_minute // PERIOD_MIN :], strict=True),
        "bolus_u": [(bolus.time_s, bolus.units) for bolus in chart.boluses],
        "carbs_g": [(meal.time_s, meal.carbs_g or 0) for meal in chart.meals],
        "true_glucose_mg_dl": zip(times_s, truth.round(1).tolist(), strict=True),
        "eaten_g": [*eaten, *((time_s, RESCUE_G) for time_s in subject.rescues_s)],
    }
    rows: dict[float, dict[str, float]] = defaultdict(dict)
    for column, events in amounts.items():
        for time_s, amount in events:
            rows[time_s][column] = rows[time_s].get(column, 0) + amount
    for rate in chart.basal:
        rows[max(rate.time_s, start_s)]["basal_u_per_h"] = rate.u_per_h
    lines = [",".join(("time", *COLUMNS)) + "\n"]
    for time_s in sorted(time_s for time_s in rows if start_s <= time_s < end_s):
        cells = (f"{rows[time_s][column]:.5g}" if column in rows[time_s] else "" for column in COLUMNS)
        lines.append(",".join((datetime.fromtimestamp(time_s, UTC).isoformat(), *cells)) + "\n")
    path = folder / _folder_of(arm) / f"{subject.person.name}-{seed}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, lines)


def _folder_of(arm: str) -> str:
    """A function's address may hold a path, which must neither leave the folder nor meet another arm's name."""
    name = re.sub(r"[^\w-]+", "-", arm.rpartition("/")[2])
    return f"{name}-{crc32(arm.encode()):08x}" if "/" in arm else name
