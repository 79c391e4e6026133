"""All scenarios by name: those written out, one for each fault of a device, and the real kills."""

from collections.abc import Iterator
from functools import partial

from bolusd.hil.bench.stands import FAULTS
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.faults.bench import Bench, expect
from bolusd.hil.faults.live import KILL_POINTS, ProcessBench
from bolusd.hil.faults.scenarios import between_meals, doses, limits, surroundings
from bolusd.hil.faults.scenarios.kit import (
    BOTH,
    Scenario,
    counted_u,
    ends,
)
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.supervisor import clear_up
from bolusd.hil.faults.world import codes

NOT_GIVEN = (
    "lost-bolus-packet",
    "lost-command",
    "nak-first-step",
    "nak-refused",
    "nak-above-maximum",
    "nak-busy",
)
# The daemon must refuse while these last.
BLOCKING = ("clock-change", "clock-reset", "keypad-bolus", "unknown-record", "out-of-range")


def one_fault(bench: Bench, fault: str) -> None:
    """Needs nothing of the daemon's machine, so it can run against an installed daemon."""
    meal_id, before = bench.new_meal_id(), len(bench.given_u())
    bench.arm(fault, 10 if fault == PumpFault.NAK_FIRST_STEP else 1)  # a first step is tried again
    if fault.endswith("-reading"):
        bench.read(140, 140)
    decision = bench.dose(bench.usual_meal_g, meal_id, another=True)
    if fault in BLOCKING:
        ends(decision, "refused")
    elif fault in NOT_GIVEN:
        expect(bench.given_u()[before:], [], "the boluses")
    elif fault in set(PumpFault) - {PumpFault.PORT_CLOSED}:
        expect(len(bench.given_u()) - before, 1, "the number of boluses")
    bench.dose(bench.usual_meal_g, meal_id)


def killed(bench: ProcessBench, point: str) -> None:
    proposal = bench.meal(bench.usual_meal_g, "lunch")
    ends(bench.confirm_and_kill(proposal["id"], point), "sent" if point == "after-the-answer" else "error")
    bench.restart()
    expect(codes(bench.dose(bench.usual_meal_g, "lunch")), {"repeated_id"}, "the reasons")
    clear_up(bench)
    expect(counted_u(bench), bench.given_u(), "the boluses counted")
    if point != "after-the-intent":
        expect(bench.given_u(), [proposal["dose_u"]], "the boluses")


def _all() -> Iterator[Scenario]:
    for module in (doses, limits, between_meals, surroundings):
        yield from (value for value in vars(module).values() if isinstance(value, Scenario))
    for fault in dict.fromkeys(map(str, (*FAULTS["serial"], *FAULTS["mqtt"]))):
        transports = tuple(transport for transport in BOTH if fault in FAULTS[transport])
        about = "The device's fault of this name, a meal, and the same meal again."
        yield Scenario(fault, about, partial(one_fault, fault=fault), transports, Setup(), "devices")
    for point in KILL_POINTS:
        about = "A real `bolusd run` gets SIGKILL there, and is started again."
        yield Scenario(
            f"killed-{point}", about, partial(killed, point=point), BOTH, Setup(old_pump=True), "process"
        )


SCENARIOS = {scenario.name: scenario for scenario in _all()}
