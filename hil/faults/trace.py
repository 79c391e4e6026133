"""The judge's own reading of the CGM trace. It finds only what is beyond doubt, whatever a clock's slack."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

Point = tuple[float, float]  # age in minutes, and mg/dL

LOOK_BACK_MIN = 130


@dataclass(frozen=True, slots=True)
class Trace:
    """Newest first."""

    points: list[Point]  # all that the daemon can have had
    known: list[Point]  # those that it must have had
    meters: list[Point]
    noisy_age_min: float
    low_mg_dl: float
    slack_min: float

    @property
    def mg_dl(self) -> float:
        return self.points[0][1]

    def is_older_than(self, age_min: float) -> bool:
        return not self.points or self.points[0][0] > age_min + self.slack_min

    def was_low_within(self, span_min: float) -> bool:
        return self._is_low_within([*self.known, *self.meters], span_min)

    def meter_was_low_within(self, span_min: float) -> bool:
        return self._is_low_within(self.meters, span_min)

    def is_near_a_low(self) -> bool:
        is_falling = any(age_min < 1 and step < -10.5 for age_min, step in self._steps())
        return self.was_low_within(30) or (self.mg_dl < 100 and is_falling)

    def is_doubtful(self) -> bool:
        """Whether a correction is forbidden."""
        jumps = any(age_min < 14.5 and abs(step) > 41 for age_min, step in self._steps())
        doubts = (jumps, self.mg_dl > 400, self._is_flat(), self._follows_a_gap(), self._meter_disagrees())
        return self.is_near_a_low() or any(doubts) or self.noisy_age_min == self.points[0][0]

    def highest_lately(self) -> float:
        return max(mg_dl for age_min, mg_dl in self.points if age_min < self.points[0][0] + 21)

    def slopes(self) -> list[float]:
        """In mg/dL a minute: every trend that the daemon can have taken."""
        newest_min, newest = self.points[0]
        return [
            (newest - mg_dl) / (age_min - newest_min)
            for age_min, mg_dl in self.points
            if 3 < age_min - newest_min < 18 and _are_numbers(newest, mg_dl)
        ]

    def _is_low_within(self, points: list[Point], span_min: float) -> bool:
        return any(mg_dl < self.low_mg_dl and age < span_min - self.slack_min for age, mg_dl in points)

    def _steps(self) -> Iterator[tuple[float, float]]:
        """Each change over 5 min, with how long before the newest reading it ended."""
        recent = [point for point in self.known if point[0] < self.points[0][0] + 20]
        for later_min, later in recent:
            for earlier_min, earlier in recent:
                if abs(earlier_min - later_min - 5) < 0.1 and _are_numbers(later, earlier):
                    yield later_min - self.points[0][0], later - earlier

    def _is_flat(self) -> bool:
        values = [mg_dl for _, mg_dl in self.known[:10]]
        is_unbroken = len(values) == 10 and 44.5 < self.known[9][0] - self.known[0][0] < 46
        return is_unbroken and _are_numbers(*values) and max(values) - min(values) <= 2

    def _follows_a_gap(self) -> bool:
        ages_min = [*(age_min for age_min, _ in self.points), LOOK_BACK_MIN]
        return any(earlier - later > 34 and later - ages_min[0] < 26 for later, earlier in pairwise(ages_min))

    def _meter_disagrees(self) -> bool:
        for meter_min, meter in self.meters:
            near = [mg_dl for age_min, mg_dl in self.points if abs(age_min - meter_min) < 6]
            is_known = any(abs(age_min - meter_min) < 5 for age_min, _ in self.known)
            if is_known and meter_min < 120 - self.slack_min and min(near) > max(1.2 * meter, meter + 20):
                return True
        return False


def points_at(time_s: float, values: Mapping[float, float], since_s: float) -> list[Point]:
    """From values by their true time."""
    since_s = max(since_s, time_s - LOOK_BACK_MIN * 60)
    return sorted(((time_s - s) / 60, mg_dl) for s, mg_dl in values.items() if since_s <= s <= time_s)


def _are_numbers(*values_mg_dl: float) -> bool:
    return all(39 < mg_dl < 401 for mg_dl in values_mg_dl)
