"""Doses given twice, or counted wrongly."""

from dataclasses import replace
from itertools import count

from bolusd.hil.devices.pump import Alarm
from bolusd.hil.faults.bench import expect
from bolusd.hil.faults.scenarios.kit import (
    counted_u,
    decision_of,
    ends,
    expect_on_board,
    expect_refusal,
    scenario,
)
from bolusd.hil.faults.supervisor import attend, recover
from bolusd.hil.faults.virtual import VirtualBench
from bolusd.hil.faults.world import codes
from bolusd.safety.records import PumpState

# Repeated delivery


@scenario(mode="auto")
def retry_after_lost_ack(bench: VirtualBench) -> None:
    """The pump gives 5 U and drops its reply; the meal is announced again 3 min later."""
    bench.arm("lost-bolus-ack")
    ends(bench.meal(50, "lunch"), "uncertain")
    expect_on_board(bench, 5, 5)
    bench.wait(3)
    expect_refusal(bench, "unsettled_delivery")
    bench.wait(13)
    ends(bench.meal(50, "lunch"), "delivered", "repeated_id")
    expect(bench.given_u(), [5], "the boluses")


def _at_every_step(bench: VirtualBench, mishap: str) -> None:
    for points in count():
        meal_id = bench.new_meal_id()
        proposal = bench.meal(30, meal_id)
        bench.light_fuse(points, mishap)
        bench.confirm(proposal["id"])
        bench.wait(4, turns=2)
        if bench.fuse:
            expect(points > 8, True, "several steps were tried")
            return
        bench.calm()
        attend(bench)
        bench.wait(20, turns=2)
        bench.dose(30, meal_id)
        recover(bench)
        bench.wait(7 * 60, turns=1)


@scenario()
def crash_at_every_step(bench: VirtualBench) -> None:
    """The daemon dies before and after each write to its journal and its pump, from confirming to settling."""
    _at_every_step(bench, "crash")


@scenario()
def disk_fills_at_every_step(bench: VirtualBench) -> None:
    """Every write fails from each such point on."""
    _at_every_step(bench, "full-disk")


@scenario()
def link_cut_at_every_step(bench: VirtualBench) -> None:
    """The pump's port is unplugged, or the broker stops, at each such point."""
    _at_every_step(bench, "unplug")


@scenario(mode="auto")
def history_never_changes(bench: VirtualBench) -> None:
    """The pump takes doses and lists none, and a large meal comes every 5 min."""
    bench.arm("frozen-history")
    bench.dose(120, "first")
    bench.wait(20, turns=4)
    expect(codes(bench.status()), {"uncertain_delivery", "unsettled_delivery"}, "the alarms and blocks")
    expect_on_board(bench, 11.5, 12)
    reasons: set[str] = set()
    for _ in range(7):
        attend(bench)
        reasons |= codes(bench.dose(250, bench.new_meal_id(), another=True))
        bench.wait(5, turns=1)
    expect(reasons, {"max_hourly"}, "the reasons")
    expect(bench.given_u(), [12, 3], "the boluses in the hour")


@scenario("mqtt", mode="auto")
def two_requests_at_once(bench: VirtualBench) -> None:
    """One meal is announced both on the control socket and over MQTT, under two IDs."""
    ends(bench.meal(50, "at-the-table"), "sent")
    ends(bench.remote_meal(50, "from-the-phone"), "refused", "too_soon")
    bench.wait(5)
    expect(bench.given_u(), [5], "the boluses")


# Wrong insulin records


@scenario()
def error_reply_but_dosed(bench: VirtualBench) -> None:
    """The pump answers with an error, and then lists the 3 U."""
    bench.arm("error-but-dosed")
    bench.dose(30, "lunch")
    bench.wait(4)
    ends(decision_of(bench, "lunch"), "delivered", "delivered_despite_error")
    expect(counted_u(bench), [3], "the boluses counted")


@scenario("serial")
def record_out_of_order(bench: VirtualBench) -> None:
    """A keypad bolus is listed only after a later basal record, while a proposal waits."""
    proposal = bench.meal(50, "lunch")
    bench.keypad(5)
    bench.wait(2, turns=1)
    bench.at_pump("set_temp_basal", 0.5, 1800)
    bench.wait(2, turns=1)
    expect(codes(bench.confirm(proposal["id"])), {"proposal_voided"}, "the reasons")
    (counted,) = bench.ask("recent")["boluses"]
    expect(abs(counted["time_s"] - bench.pump.boluses()[0].time_s) < 5, True, "it is dated at its start")


@scenario()
def bolus_dated_at_its_end(bench: VirtualBench) -> None:
    """History dates 8 U four minutes late and repeats it at every read; two like keypad boluses follow."""

    def later(state: PumpState) -> PumpState:
        return replace(state, boluses=tuple(replace(b, time_s=b.time_s + 240) for b in state.boluses) * 3)

    bench.restate = later
    bench.dose(80, "lunch")
    bench.wait(15)
    expect(counted_u(bench), [8], "the boluses counted")
    for _ in range(2):
        bench.keypad(1)
        bench.wait(1)
    bench.wait(3)
    expect(counted_u(bench), [8, 1, 1], "the boluses counted")


@scenario(mode="auto")
def command_never_arrives(bench: VirtualBench) -> None:
    """It counts until whole history and the reservoir show no dose, and is not sent again."""
    bench.arm("lost-command" if bench.settings.mqtt else "lost-bolus-packet")
    bench.meal(50, "lunch")
    bench.wait(7)
    expect_on_board(bench, 4.9, 5)
    bench.wait(20)
    bench.restart()
    expect_on_board(bench, 0, 0)
    ends(bench.meal(50, "lunch"), "not_delivered", "not_delivered", "repeated_id")
    expect(bench.given_u(), [], "the boluses")


@scenario()
def suspended_part_way(bench: VirtualBench) -> None:
    """The pump is suspended after 2 of 6 U."""
    bench.dose(60, "lunch")
    bench.true_clock.advance(bench.pump.boluses()[0].time_s + 80 - bench.clock.now_s())
    bench.at_pump("suspend")
    expect_on_board(bench, 5.9, 6)
    bench.wait(2)
    lunch = decision_of(bench, "lunch")
    expect((lunch["dose_u"], lunch["delivered_u"], counted_u(bench)), (6, 2, [2]), "both amounts")


@scenario()
def blocked_part_way(bench: VirtualBench) -> None:
    """The line blocks after 2.6 of 4.5 U, and another meal comes at once."""
    bench.at_pump("occlude_after", 2600)
    bench.dose(45, "lunch")
    bench.true_clock.advance(110)
    expect_refusal(bench, "pump_alarm")
    expect(counted_u(bench), [2.6], "the boluses counted")
    bench.wait(20, turns=2)
    expect_refusal(bench, "pump_alarm")


@scenario("serial")
def prime_then_unknown_record(bench: VirtualBench) -> None:
    """A prime is not insulin on board. A record of an unknown type stops dosing."""
    bench.at_pump("prime", 2000)
    bench.wait(4)
    ends(bench.meal(50, "lunch"), "proposed", dose_u=5)
    bench.arm("unknown-record")
    expect_refusal(bench, "pump_history_unreadable")


@scenario("serial")
def alarm_behind_unknown_record(bench: VirtualBench) -> None:
    """History hides an alarm, so only the pump's refusal can send a person to it."""
    bench.arm("unknown-record")
    expect_refusal(bench, "pump_history_unreadable")
    bench.pump.raise_alarm(Alarm.OCCLUSION)
    recover(bench)
    expect(bench.pump.status().alarm, None, "the pump's alarm")


@scenario(mode="auto")
def refill_behind_frozen_history(bench: VirtualBench) -> None:
    """A dose with no reply and no record, and then a refill that hides the reservoir's drop."""
    bench.keypad(10)
    bench.wait(7 * 60, turns=2)
    bench.arm("frozen-history")
    bench.arm("lost-bolus-ack")
    bench.meal(50, "lunch")
    bench.wait(4, turns=1)
    bench.refill()
    bench.wait(20, turns=2)
    bench.dose(90, "more")
    expect_on_board(bench, 4.5, 20)


# Meal requests


@scenario()
def meal_counted_once(bench: VirtualBench) -> None:
    """A meal is worked out again and again while it waits, and again after its dose."""
    for meal_id in ("lunch", "lunch", "lunch-again"):
        ends(bench.meal(50, meal_id), "proposed", dose_u=5)
    bench.dose(50, "lunch")
    bench.dose(50, "lunch-again")
    expect([meal["carbs_g"] for meal in bench.ask("recent")["meals"]], [50], "the meals counted")


@scenario(mode="auto")
def same_meal_again(bench: VirtualBench) -> None:
    """Three times, again after a restart, and then under new IDs."""
    first = bench.meal(40, "dinner")
    repeats = [bench.meal(40, "dinner") for _ in range(2)]
    bench.restart()
    repeats.append(bench.meal(40, "dinner"))
    expect([repeat["id"] for repeat in repeats], [first["id"]] * 3, "the decisions")
    bench.wait(1 / 3)
    ends(bench.meal(40, "copy"), "refused", "too_soon")
    bench.wait(30, turns=3)
    ends(bench.meal(40, "late-copy"), "proposed", "like_meal")
    expect(bench.given_u(), [4], "the boluses")


@scenario("mqtt", mode="auto")
def meal_messages_repeated_and_late(bench: VirtualBench) -> None:
    """Copies of a meal message, one that comes after its deadline, and a copy after a broker restart."""
    ends(bench.remote_meal(50, "lunch", copies=3), "sent")
    ends(bench.remote_meal(20, "snack", late_min=90), "unheard")
    bench.unplug("broker")
    bench.replug()
    ends(bench.remote_meal(50, "lunch"), "delivered", "repeated_id")
    expect(bench.given_u(), [5], "the boluses")


@scenario("mqtt", mode="auto", max_carbs_g=100)
def too_much_carbohydrate(bench: VirtualBench) -> None:
    """150 g against a limit of 100 g, from each source: nothing is dosed or counted."""
    ends(bench.remote_meal(150, "remote"), "error", "bad_input")
    ends(bench.meal(150, "local"), "error", "bad_input")
    expect((bench.judge.commands, bench.ask("recent")["meals"]), ([], []), "the commands and meals")
