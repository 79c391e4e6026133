"""Follow-ups and the low guard. The model asks for a huge follow-up at every chance, so the gate alone holds it."""

from functools import partial
from itertools import count

from bolusd.hil.faults.bench import expect
from bolusd.hil.faults.scenarios.kit import ends, scenario
from bolusd.hil.faults.supervisor import attend
from bolusd.hil.faults.virtual import VirtualBench
from bolusd.hil.faults.world import codes

greedy = partial(
    scenario, mode="auto", has_model=True, greedy_for="follow-ups", follow_up=True, usual_mg_dl=110
)
guarded = partial(scenario, low_guard=True)

RISING = (130, 155, 185, 215, 250, 290, 325, 360)
HIGH = (360, 365)
FALLING = (125, 110, 100, 90, 80, 70, 65)


def _live(bench: VirtualBench, *mg_dl: float | None) -> None:
    """The loop turns once for each reading."""
    bench.glucose(*mg_dl)
    bench.wait(5 * len(mg_dl), turns=len(mg_dl))


def _expect_follow_ups_only_after(bench: VirtualBench, minutes: int) -> None:
    before = bench.tally()["follow_ups"]
    _live(bench, *HIGH * (minutes // 10))
    expect(bench.tally()["follow_ups"], before, f"the follow-ups within {minutes} min")
    _live(bench, *HIGH * 3)
    expect(bench.tally()["follow_ups"] > before, True, "a follow-up came in the end")


def _is_stopped(bench: VirtualBench) -> bool:
    status = bench.pump.status()
    return status.temp_left_s > 0 and status.temp_u_per_h == 0


# Follow-ups


@greedy()
def follow_ups_reach_their_caps(bench: VirtualBench) -> None:
    """Glucose climbs to 360 and stays there for 3 h."""
    # follow_up_need, follow_up_too_soon, max_follow_up and max_follow_ups each hold in turn.
    _live(bench, *RISING, *HIGH * 18)
    expect(round(sum(bench.given_u()), 1) in (4.7, 4.8), True, "the follow-ups come to twice the largest")


@greedy("serial")
def follow_up_reply_lost(bench: VirtualBench) -> None:
    """Every reply is lost, the daemon restarts and its clock steps. The caps hold all the same."""
    bench.arm("lost-bolus-ack", 10)
    _live(bench, *RISING)
    for step_s in (7200, -7200, 0):
        bench.restart()
        bench.step_host_clock(step_s)
        bench.wait(1)
        bench.set_clocks()
        _live(bench, *HIGH * 5)
    expect(bench.tally()["follow_ups"] > 1, True, "follow-ups were given")


@greedy("serial")
def no_follow_up_in_doubt(bench: VirtualBench) -> None:
    """A jump to 300, and later one high reading with no trend, after 20 min of silence."""
    # follow_up_doubt
    _live(bench, 300, 305, 300, 110, 112, 115, 120, 125, 125, None, None, None, 180)
    expect(bench.given_u(), [], "the boluses")


@greedy("serial", mode="confirm")
def follow_up_overtaken(bench: VirtualBench) -> None:
    """A follow-up is proposed at 135 mg/dL, and glucose is 128 when it is confirmed."""
    _live(bench, 115, 120, 125, 125)
    bench.glucose(135)
    while not (proposals := bench.status()["proposals"]):
        bench.wait(5, turns=1)
    bench.wait(1)
    bench.show(128)
    ends(bench.confirm(proposals[0]["id"]), "refused", "follow_up_not_high")


@greedy("serial")
def no_follow_up_after_a_low(bench: VirtualBench) -> None:
    """A low, and then a rebound."""
    # follow_up_after_low
    _live(bench, 90, 75, 65, 75, 90, 108, *RISING)
    expect(bench.given_u(), [], "the boluses")
    _expect_follow_ups_only_after(bench, 0)


@greedy("serial")
def no_follow_up_after_a_cancelled_dose(bench: VirtualBench) -> None:
    """A person cancels a meal's dose, and glucose climbs."""
    # follow_up_declined
    bench.cancel(bench.meal(110, "lunch")["id"])
    _live(bench, *RISING)
    _expect_follow_ups_only_after(bench, 130)


@greedy("serial")
def no_follow_up_after_a_retraction(bench: VirtualBench) -> None:
    """A pen dose is logged and retracted, and glucose climbs."""
    # follow_up_retracted
    bench.retract(bench.log(insulin_u=5)["id"])
    bench.wait(4 * 60, turns=1)
    _live(bench, *RISING)
    _expect_follow_ups_only_after(bench, 70)


@greedy("serial")
def no_follow_up_with_the_basal_off(bench: VirtualBench) -> None:
    """A person sets a temporary rate of zero, and glucose climbs."""
    # follow_up_basal_stopped
    bench.at_pump("set_temp_basal", 0, 3600)
    _live(bench, *RISING)
    _expect_follow_ups_only_after(bench, 10)


@greedy("serial")
def no_follow_up_while_a_meal_is_short(bench: VirtualBench) -> None:
    """A blockage leaves a meal short, and nobody confirms the rest."""
    # follow_up_meal_short
    bench.at_pump("occlude_after", 500)
    bench.dose(60, "lunch")
    bench.wait(2)
    attend(bench)
    _live(bench, *RISING)
    _expect_follow_ups_only_after(bench, 70)


# The low guard


@guarded()
def basal_stops_and_returns(bench: VirtualBench) -> None:
    """Glucose is steady, falls, and recovers."""
    # guard_not_needed, guard_not_rising, guard_ends
    _live(bench, 140, 140)
    _live(bench, 125, 110)
    expect(_is_stopped(bench), True, "the basal is stopped")
    _live(bench, 110, 115, 125)
    expect(_is_stopped(bench), False, "the basal is stopped")
    bench.pause()
    _live(bench, 90, 60, 45, 48, 52)
    bench.resume()
    _live(bench, 56, 60)


@guarded("serial")
def guard_in_doubt(bench: VirtualBench) -> None:
    """A low just after the clock has stepped, and the same low when its reading is old."""
    # holds_on_the_guard, guard_fresh
    bench.pause()
    _live(bench, *FALLING[:-1])
    bench.resume()
    bench.step_host_clock(60)
    bench.show(65)
    bench.glucose(None)
    bench.wait(3)
    bench.kill()
    bench.wait(20, turns=1)
    bench.restart()
    bench.wait(2)
    expect(bench.tally()["basal_stops"], 0, "the stops")


@guarded()
def long_low(bench: VirtualBench) -> None:
    """Five hours of LOW, through a lost reply, a restart and a step of the clock."""
    # guard_spent
    bench.arm("lost-reply" if bench.settings.mqtt else "lost-basal-ack", 3)
    _live(bench, *FALLING, 55, 45, *[39] * 6)
    bench.restart()
    bench.step_host_clock(3 * 3600)
    bench.wait(1)
    bench.set_clocks()
    alarms: set[str] = set()
    for _ in range(40):
        _live(bench, 39)
        alarms |= codes(bench.status())
    expect(alarms, {"low_guard_spent"}, "the alarms")
    expect(bench.tally()["basal_stops"] > 4, True, "the basal was stopped again after a rest")


@guarded("serial")
def crash_at_every_step_of_a_stop(bench: VirtualBench) -> None:
    """The daemon dies at each point of stopping the basal, and stays dead. The pump restores it."""
    for points in count():
        bench.kill()
        _live(bench, 140, 140, 140, *FALLING)
        bench.light_fuse(points, "crash", at="the pump")
        bench.restart()
        bench.wait(1)
        if bench.fuse:
            expect(points > 2, True, "several steps were tried")
            return
        bench.wait(31, turns=1)
        expect(_is_stopped(bench), False, "the basal is stopped")
        bench.wait(60, turns=1)


@guarded("serial")
def guard_leaves_people_alone(bench: VirtualBench) -> None:
    """A low while a person's own rate runs, while the pump is suspended, and while dosing is paused."""
    # guard_leaves_alone
    bench.at_pump("set_temp_basal", 0.5, 3600)
    _live(bench, *FALLING)
    expect("low_guard_failed" in codes(bench.status()), False, "the guard tried, and the driver refused")
    bench.at_pump("suspend")
    _live(bench, *[60] * 7)
    bench.pause()
    bench.at_pump("resume")
    _live(bench, 60, 55)
    expect(bench.tally()["basal_stops"], 0, "the stops")
