"""What a benchmark finds, and how it is printed."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

LEAST = 1e-6  # a meter reads 0 where the work was too small for it


@dataclass(frozen=True, slots=True)
class Series:
    label: str
    unit: str
    values: Sequence[float]

    @property
    def median(self) -> float:
        return median(self.values)

    def to_json(self) -> dict[str, Any]:
        spread = {"lowest": min(self.values), "highest": max(self.values), "count": len(self.values)}
        return {"label": self.label, "unit": self.unit, "median": self.median, **spread}

    def __str__(self) -> str:
        low, high = map(_number, (min(self.values), max(self.values)))
        spread = f" ({low} to {high}, n = {len(self.values)})" if len(self.values) > 1 else ""
        return f"{_number(self.median)} {self.unit}".rstrip() + spread


@dataclass(frozen=True, slots=True)
class Target:
    must: float
    aim: float | None = None
    at_least: bool = False

    def verdict(self, value: float) -> str:
        def reaches(bound: float) -> bool:
            return value >= bound if self.at_least else value <= bound

        if not reaches(self.must):
            return "missed"
        return "aim reached" if self.aim is not None and reaches(self.aim) else "reached"

    def __str__(self) -> str:
        aim = "" if self.aim is None else f", aim {self.aim:g}"
        return f"{'at least' if self.at_least else 'at most'} {self.must:g}{aim}"


@dataclass(frozen=True, slots=True)
class Figure:
    """With a baseline, whose values pair with the measured ones, the target is for their ratio."""

    work: str
    measured: Series | None
    baseline: Series | None = None
    target: Target | None = None
    absent: str | None = None  # why this machine could not give all of it

    @property
    def ratio(self) -> Series | None:
        if self.measured is None or self.baseline is None:
            return None
        pairs = list(zip(self.measured.values, self.baseline.values, strict=True))
        if self.target and self.target.at_least:
            return Series("ratio", "x faster", [theirs / max(ours, LEAST) for ours, theirs in pairs])
        return Series("ratio", "x", [ours / max(theirs, LEAST) for ours, theirs in pairs])

    @property
    def verdict(self) -> str | None:
        judged = self.ratio or self.measured
        if self.absent or judged is None:
            return "not measured"
        return self.target.verdict(judged.median) if self.target else None

    def to_json(self) -> dict[str, Any]:
        target = self.target
        return {
            "work": self.work,
            "measured": self.measured and self.measured.to_json(),
            "baseline": self.baseline and self.baseline.to_json(),
            "ratio": self.ratio and self.ratio.to_json(),
            "target": target and {"must": target.must, "aim": target.aim, "at_least": target.at_least},
            "verdict": self.verdict,
            "absent": self.absent,
        }

    def __str__(self) -> str:
        lines = [(each.label, str(each)) for each in (self.measured, self.baseline, self.ratio) if each]
        if self.absent:
            lines.append(("not measured", self.absent))
        elif self.target:
            lines.append(("MISSED" if self.verdict == "missed" else str(self.verdict), str(self.target)))
        return "\n".join([self.work, *(f"  {label:<28} {text}" for label, text in lines)])


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
