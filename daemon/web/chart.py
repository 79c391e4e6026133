"""Lays out the chart. Positions are percentages of the plot, so that it fits any screen with text of one size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.units import MG_DL_PER_MMOL_L
from bolusd.safety.records import HOUR_S, LOW_MARKER_MG_DL, MINUTE_S

Json = dict[str, Any]

BACK_S = AHEAD_S = 3 * HOUR_S
LOW_MG_DL, HIGH_MG_DL = 70, 180
BOTTOM_MG_DL, LEAST_TOP_MG_DL, TOP_MG_DL = 30, 260, 410
GRID = {"mg/dL": (70, 120, 180, 250, 320, 400), "mmol/L": (3.9, 7, 10, 14, 18, 22)}
# Closer marks share one label, which would otherwise overlap on a phone.
LABEL_GAP_S = 40 * MINUTE_S


class Mark(NamedTuple):
    x: float = 0
    y: float = 0
    text: str = ""


class Point(NamedTuple):
    """Of a forecast, in mg/dL."""

    time_s: float
    low: float
    mean: float
    high: float


@dataclass(frozen=True, slots=True)
class Scale:
    now_s: float
    top_mg_dl: float

    def x(self, time_s: float) -> float:
        return round(100 * (time_s - self.now_s + BACK_S) / (BACK_S + AHEAD_S), 2)

    def y(self, mg_dl: float) -> float:
        return round(100 * (self.top_mg_dl - mg_dl) / (self.top_mg_dl - BOTTOM_MG_DL), 2)

    def points(self, pairs: list[tuple[float, float]]) -> str:
        return " ".join(f"{self.x(time_s)},{self.y(mg_dl)}" for time_s, mg_dl in pairs)


def lay_out(recent: Json, status: Json, zone: ZoneInfo) -> Json:
    now_s, units = seconds(status["time"]), status["units"]
    start_s = now_s - BACK_S
    readings = [r for r in recent["readings"] if r["time_s"] >= start_s and r["mg_dl"] >= LOW_MARKER_MG_DL]
    meters = [
        (seconds(entry["time"]), min(max(entry["meter_mg_dl"], BOTTOM_MG_DL), TOP_MG_DL))
        for entry in status["logged"]
        if entry["meter_mg_dl"] and not entry["retracted"] and seconds(entry["time"]) >= start_s
    ]
    forecasts = dict(_forecasts(status))
    shown = [r["mg_dl"] for r in readings] + [mg_dl for _, mg_dl in meters]
    shown += [
        point.high for points in forecasts.values() for point in points if point.time_s <= now_s + AHEAD_S
    ]
    scale = Scale(now_s, min(max(max(shown, default=0) + 15, LEAST_TOP_MG_DL), TOP_MG_DL))
    per_unit = MG_DL_PER_MMOL_L if units == "mmol/L" else 1
    return {
        "now": scale.x(now_s),
        "range": (scale.y(HIGH_MG_DL), scale.y(LOW_MG_DL)),
        "grid": [
            Mark(y=scale.y(v * per_unit), text=f"{v:g}")
            for v in GRID[units]
            if v * per_unit < scale.top_mg_dl
        ],
        "hours": list(_hours(scale, zone)),
        "readings": [Mark(scale.x(r["time_s"]), scale.y(r["mg_dl"]), level(r["mg_dl"])) for r in readings],
        "meters": [Mark(scale.x(time_s), scale.y(mg_dl)) for time_s, mg_dl in meters],
        "forecasts": {name: _band_and_mean(scale, points) for name, points in forecasts.items()},
        "withheld": [
            (scale.x(max(stop["start_s"], start_s)), scale.x(stop["end_s"]))
            for stop in recent["withheld"]
            if stop["end_s"] > max(stop["start_s"], start_s)
        ],
        "meals": _events(scale, [(m["time_s"], m["carbs_g"]) for m in recent["meals"]], "g"),
        "doses": _events(scale, [(b["time_s"], b["units"]) for b in recent["boluses"] if b["units"]], "U"),
    }


def level(mg_dl: float) -> str:
    return "low" if mg_dl < LOW_MG_DL else "high" if mg_dl > HIGH_MG_DL else "in-range"


def seconds(iso_time: str) -> float:
    return datetime.fromisoformat(iso_time).timestamp()


def _forecasts(status: Json) -> Iterator[tuple[str, list[Point]]]:
    """What follows if nothing more is done, and what follows from a dose that can still be confirmed."""
    if live := status["forecast"]:
        yield "live", _points(live, seconds(live["time"]))
    for proposal in status["proposals"]:
        if proposal["forecast"] and not proposal["blocked"]:
            yield "if-given", _points(proposal["forecast"], seconds(proposal["time"]))


def _points(forecast: Json, made_s: float) -> list[Point]:
    columns = zip(forecast["minutes"], forecast["mean_mg_dl"], forecast["sd_mg_dl"], strict=True)
    return [
        Point(made_s + minute * MINUTE_S, mean - BAND_SD * sd, mean, mean + BAND_SD * sd)
        for minute, mean, sd in columns
    ]


def _band_and_mean(scale: Scale, points: list[Point]) -> tuple[str, str]:
    edge = [(p.time_s, p.low) for p in points] + [(p.time_s, p.high) for p in reversed(points)]
    return scale.points(edge), scale.points([(p.time_s, p.mean) for p in points])


def _hours(scale: Scale, zone: ZoneInfo) -> Iterator[Mark]:
    quarter_s = HOUR_S / 4  # some zones' hours start at a quarter past UTC's
    for n in range(
        math.ceil((scale.now_s - BACK_S) / quarter_s), math.ceil((scale.now_s + AHEAD_S) / quarter_s)
    ):
        local = datetime.fromtimestamp(n * quarter_s, zone)
        if local.minute == 0:
            yield Mark(scale.x(n * quarter_s), text=f"{local:%H:%M}")


def _events(scale: Scale, events: list[tuple[float, float | None]], unit: str) -> list[Mark]:
    """A mark for each; the first of a close group carries the group's total."""
    groups: list[list[tuple[float, float | None]]] = []
    for event in sorted((e for e in events if e[0] >= scale.now_s - BACK_S), key=lambda e: e[0]):
        if not groups or event[0] - groups[-1][0][0] >= LABEL_GAP_S:
            groups.append([])
        groups[-1].append(event)
    marks = []
    for group in groups:
        amounts = [amount for _, amount in group if amount is not None]
        total = f"{round(sum(amounts), 3):g} {unit}" if len(amounts) == len(group) else "meal"
        marks += [Mark(scale.x(time_s), text="" if n else total) for n, (time_s, _) in enumerate(group)]
    return marks
