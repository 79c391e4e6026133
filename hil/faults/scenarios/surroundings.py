"""Wrong clocks, doubtful glucose and failing storage."""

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
from bolusd.hil.faults.virtual import DAMAGES, VirtualBench
from bolusd.hil.faults.world import codes
from bolusd.safety.records import Reading

# Time


@scenario("serial")
def pump_clock_set_during_bolus(bench: VirtualBench) -> None:
    """The pump's clock moves 90 s during 1 U, which is then listed twice."""
    bench.arm("bolus-listed-twice")
    bench.dose(10, "snack")
    bench.wait(5)
    expect(counted_u(bench), [1], "the boluses counted")


@scenario(start="2026-03-29T01:50+01:00")
def summer_time_begins(bench: VirtualBench) -> None:
    """A bolus at 01:50 is 20 min old at 03:10."""
    bench.dose(40, "snack")
    bench.wait(20, turns=2)
    if not bench.settings.mqtt:
        expect_refusal(bench, "pump_clock")
        attend(bench)
    decision = bench.meal(60, "next")
    expect((decision["status"], decision["time"][11:16]), ("proposed", "03:10"), "the decision")
    expect_on_board(bench, 3.85, 3.92)


@scenario(start="2026-10-25T02:50+02:00")
def summer_time_ends(bench: VirtualBench) -> None:
    """A bolus at 02:50 is 20 min old at the second 02:10."""
    bench.dose(40, "snack")
    bench.wait(20, turns=2)
    attend(bench)
    ends(bench.meal(60, "next"), "proposed")
    expect_on_board(bench, 3.85, 3.92)


@scenario(start="2026-03-29T01:30+01:00", carb_ratio_g_per_u={"00:00": 27, "06:00": 14})
def ratio_on_summer_time_day(bench: VirtualBench) -> None:
    """The carb ratio changes at 06:00, and a meal comes at 06:30 on the day the clocks change."""
    bench.wait(4 * 60, turns=1)
    attend(bench)
    decision = bench.dose(70, "breakfast")
    expect((decision["time"][11:16], decision["dose_u"]), ("06:30", 5), "the time and dose")
    expect(
        b'"carb_ratio_g_per_u":14,' in bench.settings.journal.read_bytes(), True, "the ratio is journalled"
    )


@scenario()
def host_clock_steps(bench: VirtualBench) -> None:
    """After 4 U by pump and 2 U by pen, the host's clock goes back 3 h, and later forward 6 h."""
    bench.dose(40, "lunch")
    bench.log(2)
    for step_h in (-3, 6):
        bench.step_host_clock(step_h * 3600)
        bench.wait(10, turns=2)
        expect_on_board(bench, 5.7, 6)
        expect_refusal(bench, "pump_clock")


def _boot(bench: VirtualBench, down_min: float, error_s: float, *reasons: str) -> None:
    bench.dose(40, "lunch")
    bench.wait(16, turns=2)
    bench.log(3)
    bench.kill()
    bench.glucose(None)
    bench.wait(down_min, turns=1)
    bench.step_host_clock(error_s)
    bench.restart()
    expect_refusal(bench, *reasons)
    bench.set_clocks()
    bench.wait(6)
    expect_refusal(bench)
    expect(bench.status()["ready"], False, "ready on old readings")
    bench.read(140, 140)
    ends(bench.meal(100, "next"), "proposed")


@scenario()
def boot_in_1970(bench: VirtualBench) -> None:
    """A host with no clock of its own, set only later. The sensor is silent meanwhile."""
    _boot(bench, 30, -bench.clock.now_s(), "clock_unset")


@scenario()
def boot_at_shutdown_time(bench: VirtualBench) -> None:
    """The clock goes on from where it stopped, so stored readings seem new."""
    _boot(bench, 60, -3600, "pump_clock")


@scenario()
def boot_with_clock_ahead(bench: VirtualBench) -> None:
    """The clock starts 3 h ahead, which looks like a long stop, and is then set back."""
    _boot(bench, 20, 3 * 3600, "pump_clock")


@scenario("mqtt")
def both_clocks_wrong_alike(bench: VirtualBench) -> None:
    """Host and pump are 3 h behind, 3 h ahead and 3 days ahead. Only the readings show it."""
    for step_s in (-3 * 3600, 3 * 3600, 3 * 86_400):
        bench.step_host_clock(step_s)
        bench.at_pump("shift_clock", step_s)
        bench.wait(20, turns=4)
        expect_refusal(bench)
        recover(bench)
        bench.wait(7 * 60, turns=1)


@scenario("mqtt")
def future_reading(bench: VirtualBench) -> None:
    """300 mg/dL dated 12 h ahead, among true readings of 90. It is not used even when its time comes."""
    bench.read(120, 105, 90)
    bench.devices.show([Reading(bench.clock.now_s() + 12 * 3600, 300)])
    bench.wait(2)
    expect(codes(bench.status()), {"future_reading"}, "the alarms")
    ends(bench.meal(50, "lunch"), "proposed", dose_u=4)
    bench.glucose(None)
    bench.wait(12 * 60 - 1, turns=2)
    bench.restart()
    expect_refusal(bench)


# CGM quality and low glucose


@scenario("mqtt")
def backfilled_copies(bench: VirtualBench) -> None:
    """130, 120 and 110 each come again 2 s later, and then a reading 30 min old."""
    bench.read(140)
    for mg_dl in (130, 120, 110):
        bench.read(mg_dl)
        bench.devices.show([Reading(max(bench.judge.facts.readings) + 2, mg_dl)])
    bench.devices.show([Reading(bench.clock.now_s() - 1800, 180)])
    bench.wait(1.5)
    glucose = bench.status()["glucose"]
    expect((glucose["mg_dl"], round(glucose["trend_mg_dl_per_min"])), (110, -2), "the glucose and trend")


@scenario()
def stuck_or_jumping_sensor(bench: VirtualBench) -> None:
    """110 then 220, and 290 ± 1 for 45 min: the meal is dosed, with no correction."""
    bench.read(110, 220)
    ends(bench.meal(50, "jump"), "proposed", "jumping_trace", dose_u=5)
    bench.read(*[289, 290, 291] * 4)
    ends(bench.dose(50, "flat", another=True), "sent", "flat_trace", dose_u=5)


@scenario(mode="auto")
def low_marker(bench: VirtualBench) -> None:
    """85, then LOW, then a meal."""
    bench.read(85, 39)
    bench.meal(60, "lunch")
    expect(bench.judge.commands, [], "the commands")
    expect_refusal(bench, "low_glucose")
    expect({alarm["code"] for alarm in bench.status()["alarms"]}, {"low_glucose"}, "the alarms")


@scenario()
def error_codes_as_glucose(bench: VirtualBench) -> None:
    """The newest value is 0, 5, 10, 12, 38, 39 or 401."""
    for code in (0, 5, 10, 12, 38, 39):
        bench.read(140, code)
        expect_refusal(bench, *["sensor_error"] * (code < 20))
        expect(bench.status()["glucose"]["trend_mg_dl_per_min"], None, "the trend")
    bench.read(*range(140, 400, 25), 401)
    ends(bench.dose(50, "high", another=True), "sent", "high_marker", dose_u=5)
    expect(bench.status()["glucose"]["trend_mg_dl_per_min"], None, "the trend")


@scenario(mode="auto")
def low_on_every_path(bench: VirtualBench) -> None:
    """Glucose 54 when a proposal is confirmed, and for an announced and a scheduled meal."""
    bench.read(110, 90, 72)
    proposal = bench.meal(60, "earlier")
    bench.read(54)
    ends(bench.confirm(proposal["id"]), "refused", "low_glucose", dose_u=0)
    expect_refusal(bench, "low_glucose")
    bench.scheduled_meal(60, "scheduled")
    ends(decision_of(bench, "scheduled"), "refused", "low_glucose", dose_u=0)


@scenario("serial", mode="auto", has_model=True)
def low_with_a_model(bench: VirtualBench) -> None:
    """Glucose 54, and a meal that a trained model expects to raise it well above the limit."""
    bench.read(110, 90, 72, 54)
    ends(decision := bench.meal(60, "lunch"), "refused", "low_glucose", dose_u=0)
    expect(max(decision["forecast"]["mean_mg_dl"]) > 120, True, "the forecast rises")


# Storage


@scenario()
def disk_full(bench: VirtualBench) -> None:
    """First the intent cannot be written; later, the pump's answer."""
    proposal = bench.meal(50, "lunch")
    bench.light_fuse(0, "full-disk", at="before writing Attempt")
    ends(bench.confirm(proposal["id"]), "error", "failure")
    expect(bench.judge.commands, [], "the commands")
    attend(bench)
    bench.wait(6)
    bench.light_fuse(0, "full-disk", at="after the pump's answer")
    bench.dose(50, "lunch")
    bench.wait(20, turns=2)
    expect(counted_u(bench), [5], "the boluses counted")
    expect(codes(bench.status()), {"journal_failing"}, "the blocks")
    ends(bench.dose(90, "more"), "error", "failure")


@scenario()
def damaged_files(bench: VirtualBench) -> None:
    """A cut, empty or changed journal, empty settings and a cut model: each stops start-up."""
    for damage in DAMAGES:
        bench.dose(40, bench.new_meal_id())
        bench.wait(5, turns=1)
        bench.damage(damage)
        bench.restart()
        ends(bench.meal(40, "while-down"), "error")
        attend(bench)
        expect_on_board(bench, 3.9, 4)
        bench.wait(7 * 60, turns=1)
