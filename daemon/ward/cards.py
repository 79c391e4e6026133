"""A rig as the page shows it, and the order of the cards."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from bolusd.daemon.ward.report import Report, RigAlarm
from bolusd.daemon.ward.rig import TRACE_S
from bolusd.daemon.web.chart import HIGH_MG_DL, LOW_MG_DL, level
from bolusd.safety.records import HOUR_S, MINUTE_S

SILENT = "rig_silent"
LOWS = ("very_low_glucose", "low_glucose")
SIGNS_OF_A_LOW = (*LOWS, "low_ahead", "falling_glucose")  # worst first
OLD_READING_S = 12 * MINUTE_S
BOTTOM_MG_DL, TOP_MG_DL = 30, 330


@dataclass(frozen=True, slots=True)
class Card:
    rig: str
    page: str
    state: Literal["live", "unconfirmed", "silent"]
    age_s: float
    report: Report | None
    alarms: tuple[RigAlarm, ...]
    trace: tuple[tuple[float, float], ...]

    @property
    def participant(self) -> str:
        return self.report.participant if self.report else ""

    @property
    def who(self) -> str:
        return f"{self.participant} ({self.rig})" if self.participant else self.rig

    @property
    def reading_age_s(self) -> float | None:
        if self.report is None or self.report.glucose is None:
            return None
        return max(self.report.sent_s - self.report.glucose.time_s, 0) + self.age_s

    @property
    def food_age_s(self) -> float | None:
        """Of food that was logged lately, so that a second nurse does not treat the same low again."""
        if self.report is None or self.report.last_food is None:
            return None
        age_s = max(self.report.sent_s - self.report.last_food.time_s, 0) + self.age_s
        return age_s if age_s <= HOUR_S else None

    @property
    def is_current(self) -> bool:
        """Whether its glucose may be shown as the person's glucose now."""
        return self.state == "live" and (age_s := self.reading_age_s) is not None and age_s <= OLD_READING_S

    @property
    def calls(self) -> bool:
        return any(alarm.urgent and not alarm.acknowledged for alarm in self.alarms)

    @property
    def is_snoozed(self) -> bool:
        return not self.calls and any(alarm.urgent for alarm in self.alarms)

    @property
    def shown_alarms(self) -> list[RigAlarm]:
        """One low raises up to four alarms, and its card shows the worst that is not acknowledged."""
        signs = sorted(
            (alarm for alarm in self.alarms if alarm.code in SIGNS_OF_A_LOW),
            key=lambda alarm: (alarm.acknowledged, SIGNS_OF_A_LOW.index(alarm.code)),
        )
        return [alarm for alarm in self.alarms if alarm not in signs[1:]]

    def rank(self) -> tuple[int, float, list[str]]:
        """Worst first. An acknowledged low is still a low."""
        report = self.report
        mg_dl = report.glucose.mg_dl if report and report.glucose else HIGH_MG_DL
        is_low = any(alarm.code in LOWS for alarm in self.alarms) or (self.is_current and mg_dl < LOW_MG_DL)
        worst_first = (
            is_low,
            self.calls and self.state == "silent",
            self.calls,
            self.state == "silent" or any(not alarm.acknowledged for alarm in self.alarms),
            not self.is_current or bool(self.alarms) or bool(report and report.warnings),
            mg_dl > HIGH_MG_DL or bool(report and report.proposal_waits),
            True,
        )
        by_number = [part.zfill(32) if part.isdecimal() else part for part in re.split(r"(\d+)", self.who)]
        return worst_first.index(True), mg_dl if is_low else 0, by_number

    def dots(self) -> dict[str, str]:
        """For each level of glucose, an SVG path of its readings in a box of 100 by 100 that ends now."""
        now_s, paths = (self.report.sent_s if self.report else 0) + self.age_s, defaultdict[str, str](str)
        for time_s, mg_dl in self.trace:
            if (x := min(100 + 100 * (time_s - now_s) / TRACE_S, 100)) >= 0:
                paths[level(mg_dl)] += f"M{x:.0f} {height(mg_dl):.0f}h0"
        return paths


def height(mg_dl: float) -> float:
    return 100 * (TOP_MG_DL - min(mg_dl, TOP_MG_DL)) / (TOP_MG_DL - BOTTOM_MG_DL)
