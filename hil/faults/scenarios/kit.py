"""What scenarios are made of. Unless one says otherwise, glucose is at the target and 10 g take 1 U."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bolusd.hil.faults.bench import Bench, expect
from bolusd.hil.faults.judge import Broken, Json
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.virtual import VirtualBench
from bolusd.hil.faults.world import codes

BOTH = ("serial", "mqtt")
Play = Callable[[VirtualBench], None]


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    about: str
    play: Callable[[Any], None]
    transports: tuple[str, ...]
    setup: Setup
    needs: str = "virtual"  # or "devices", which any bench has, or "process"


def scenario(*transports: str, **setup: Any) -> Callable[[Play], Scenario]:
    return lambda play: Scenario(
        play.__name__.replace("_", "-"), str(play.__doc__), play, transports or BOTH, Setup(**setup)
    )


def ends(decision: Json, status: str, *reasons: str, dose_u: float | None = None) -> None:
    expect(decision["status"], status, "the decision's status")
    expect(codes(decision), set(reasons), "the decision's reasons")
    if dose_u is not None:
        expect(decision["dose_u"], dose_u, "the dose")


def expect_refusal(bench: Bench, *reasons: str) -> None:
    ends(bench.dose(60, bench.new_meal_id(), another=True), "refused", *reasons, dose_u=0)


def expect_on_board(bench: Bench, lowest_u: float, highest_u: float) -> None:
    if not lowest_u <= (iob_u := bench.status()["iob_u"]) <= highest_u:
        raise Broken(f"insulin on board: expected {lowest_u} to {highest_u} U, and found {iob_u}")


def counted_u(bench: Bench) -> list[float]:
    return [bolus["units"] for bolus in bench.ask("recent")["boluses"]]


def decision_of(bench: Bench, meal_id: str) -> Json:
    return next(dict(d) for d in bench.ask("recent")["decisions"] if d["meal_id"] == meal_id)
