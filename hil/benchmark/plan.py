"""How much of each kind of work a run does, and where."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, slots=True)
class Sizes:
    rounds: int = 21  # of work that takes under a second
    long_rounds: int = 3
    people: int = 30
    meal_days: int = 4
    peer_people: int = 6  # simglucose takes them one by one, so a few show its pace
    training_days: tuple[int, int] = (9, 90)
    import_days: tuple[int, int] = (90, 900)
    idle_s: float = 180
    growth_days: int = 90
    week_days: int = 7
    journal_copies: int = 52
    ward_rounds: int = 480  # four hours of statuses
    wear_turn_min: int = 1  # the daemon's polls all fall on whole minutes


QUICK = Sizes(
    rounds=3,
    long_rounds=1,
    people=2,
    meal_days=1,
    peer_people=1,
    training_days=(5, 10),
    import_days=(15, 45),
    idle_s=3,
    growth_days=4,
    week_days=2,
    journal_copies=4,
    wear_turn_min=60,
    ward_rounds=8,
)


@dataclass(frozen=True, slots=True)
class Plan:
    sizes: Sizes
    folder: Path  # empty, and the row's own
    peers: Path  # the Python that may have them
    release: Path | None = None  # a Python that has an earlier bolusd
