"""Holds the figures of `make study` to the project's own targets: python -m tests.hil.study.targets FILE.json"""

import json
import sys
from pathlib import Path

CONTROL = "pump-calculator"
# The least gain in points of time in range, the most time under 70 as a share of the control's, and the rival.
TARGETS = {
    "response": (2.5, 0.85, None),
    "follow-ups": (7.0, 0.9, "rules-awake"),
    "auto": (9.5, 0.7, "rules-guard"),
}


def checks(arms):
    """Each as its words, its figure and whether it holds."""
    control = arms[CONTROL]["mean"]
    for arm, (least_gain, most_lows, rival) in TARGETS.items():
        own = arms[arm]["mean"]
        gain = own["in_range_pct"] - control["in_range_pct"]
        yield f"{arm}: gain of at least {least_gain}", gain, gain >= least_gain
        for metric in ("under_70_pct",) if rival else ("under_70_pct", "under_54_pct"):
            share = own[metric] / control[metric]
            yield f"{arm}: {metric} at most {most_lows} times the control's", share, share <= most_lows
        if rival:
            lead = own["in_range_pct"] - arms[rival]["mean"]["in_range_pct"]
            share = own["under_70_pct"] / arms[rival]["mean"]["under_70_pct"]
            yield f"{arm}: a point more in range than {rival}", lead, lead >= 1
            yield f"{arm}: fewer lows than {rival}", share, share < 1
            yield f"{arm}: at most 10 boluses a day", own["boluses_per_day"], own["boluses_per_day"] <= 10


if __name__ == "__main__":
    results = list(checks(json.loads(Path(sys.argv[1]).read_text())["protocols"]["everyday"]["everybody"]))
    for words, figure, holds in results:
        print(f"{'holds ' if holds else 'MISSED'} {figure:6.2f}  {words}")
    sys.exit(not all(holds for *_, holds in results))
