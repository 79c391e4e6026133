import pytest

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.alarms import acknowledge
from bolusd.daemon.loop.journal import entries
from bolusd.daemon.loop.journal.store import JournalError
from bolusd.safety.insulin import fraction_left
from tests.daemon.loop.rig import Rig, codes


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


@pytest.fixture
def auto(tmp_path):
    return Rig(tmp_path, mode="auto")


def test_a_meal_is_dosed_only_on_confirming_and_settles_from_history(rig):
    proposal = rig.meal(50)
    assert (proposal["status"], proposal["dose_u"], rig.commanded_u()) == ("proposed", 5, [])
    assert rig.confirm(proposal)["status"] == "sent"
    assert rig.status()["iob_u"] == pytest.approx(5, abs=0.01)
    rig.wait(5)
    last = rig.status()["last_decision"]
    assert (last["status"], last["delivered_u"], last["confirmed_by"]) == ("delivered", 5, "tester")
    assert rig.status()["iob_u"] == pytest.approx(5, abs=0.05)
    assert rig.commanded_u() == [5]


def test_neither_a_second_confirm_nor_a_repeated_id_doses_even_days_later(rig):
    proposal = rig.meal(50, "lunch")
    assert rig.meal(50, "lunch")["id"] == proposal["id"]
    rig.confirm(proposal)
    assert "already_closed" in codes(rig.confirm(proposal))
    rig.wait(3 * 24 * 60, step_min=120)
    rig.restart()
    repeat = rig.meal(80, "lunch")
    assert (repeat["id"], repeat["status"]) == (proposal["id"], "delivered")
    assert "repeated_id" in codes(repeat)
    assert "already_closed" in codes(rig.confirm(repeat))
    assert rig.commanded_u() == [5]


def test_an_id_with_other_grams_replaces_its_proposal(rig):
    first, second = rig.meal(50, "lunch"), rig.meal(30, "lunch")
    assert "replaced" in codes(rig.confirm(first))
    rig.confirm(second)
    assert rig.commanded_u() == [3]


def test_a_cancelled_id_may_be_tried_again_and_is_not_food(rig):
    proposal = rig.meal(50, "lunch")
    rig.controller.cancel(proposal["id"])
    assert rig.confirm(proposal)["status"] == "cancelled"
    again = rig.meal(50, "lunch")
    assert rig.controller.state.cases[again["id"]].decided.situation.earlier_meals == ()
    rig.confirm(again)
    assert rig.commanded_u() == [5]


@pytest.mark.parametrize(("minutes", "commanded"), [(4, [5]), (6, [])])
def test_a_proposal_expires(rig, minutes, commanded):
    proposal = rig.meal()
    rig.wait(minutes, running=False)
    rig.confirm(proposal)
    assert rig.commanded_u() == commanded


@pytest.mark.parametrize("source", ["pen", "keypad"])
def test_any_new_dose_voids_a_proposal(rig, source):
    proposal = rig.meal(50)
    if source == "pen":
        rig.controller.log(1, None)
    else:
        rig.pump.bolus(500, keypad=True)
        rig.wait(1, running=False)
    assert "proposal_voided" in codes(rig.confirm(proposal))
    assert 5 not in rig.commanded_u()


def test_confirming_looks_at_glucose_afresh(rig):
    rig.wait(3)
    proposal = rig.meal()
    rig.wait(2, mg_dl=65, running=False)
    refusal = rig.confirm(proposal)
    assert (refusal["status"], refusal["dose_u"], rig.commanded_u()) == ("refused", 0, [])
    assert "low_glucose" in codes(refusal)


def test_a_restart_ends_a_proposal(rig):
    proposal = rig.meal()
    rig.restart()
    assert "restarted" in codes(rig.confirm(proposal))
    assert rig.commanded_u() == []


def test_advise_mode_never_commands_and_counts_a_meal_once_it_is_dosed_by_hand(tmp_path):
    rig = Rig(tmp_path, mode="advise")
    rig.meal(40)
    advice = rig.meal(50)
    assert (advice["status"], advice["dose_u"]) == ("advised", 5)
    rig.confirm(advice)
    assert (rig.commanded_u(), rig.eaten_g()) == ([], [])
    rig.controller.log(5, None)
    assert rig.eaten_g() == [50]


def test_auto_doses_at_once_but_asks_about_a_like_meal(auto):
    assert auto.meal(50)["status"] == "sent"
    auto.wait(10)
    assert "too_soon" in codes(auto.meal(50))
    auto.wait(10)
    like = auto.meal(60)
    assert like["status"] == "proposed"
    assert "like_meal" in codes(like)
    assert auto.commanded_u() == [5]


def test_auto_asks_after_a_keypad_bolus_which_may_have_been_for_this_meal(auto):
    auto.pump.bolus(2000, keypad=True)
    auto.wait(5)
    assert auto.meal(50)["status"] == "proposed"


def test_a_scheduled_meal_waits_even_in_auto_and_comes_up_once(auto):
    assert auto.controller.scheduled_meal(50, "lunch 2026-03-02").status == "proposed"
    assert auto.alarms() == {"scheduled_meal"}
    auto.wait(6)
    auto.restart()
    assert auto.controller.scheduled_meal(50, "lunch 2026-03-02") is None
    assert (auto.commanded_u(), auto.alarms()) == ([], set())


def test_a_pause_outlasts_a_restart_and_the_ledgers_memory(rig):
    proposal = rig.meal()
    rig.controller.pause("nurse")
    assert "paused" in codes(rig.confirm(proposal))
    rig.wait(30 * 60, step_min=60)
    rig.restart()
    assert "paused" in codes(rig.meal())
    rig.controller.resume()
    assert rig.meal()["status"] == "proposed"


def test_a_waiting_pause_stops_a_command_that_has_not_left(rig):
    proposal = rig.meal()
    rig.controller.is_interrupted = lambda: True
    assert "interrupted" in codes(rig.confirm(proposal))
    assert rig.commanded_u() == []


def uncovered(rig):
    rig.wait(5, mg_dl=60)
    refusal = rig.meal(50)
    assert "low_glucose" in codes(refusal)
    assert "uncovered_meal" in rig.alarms()
    return refusal


def test_an_uncovered_meal_is_offered_once_and_waits_for_a_person(auto):
    refusal = uncovered(auto)
    auto.wait(10, mg_dl=85)
    assert auto.status()["proposals"] == []
    auto.wait(6, mg_dl=95)
    (offer,) = auto.status()["proposals"]
    assert (offer["meal_id"], offer["source"], auto.commanded_u()) == (refusal["meal_id"], "second_offer", [])
    situation = auto.controller.state.cases[offer["id"]].decided.situation
    assert situation.snapshot.now_s - situation.meal.time_s == pytest.approx(16 * 60, abs=90)
    auto.wait(20, mg_dl=110)
    assert auto.status()["proposals"] == []
    assert "uncovered_meal" in auto.alarms()


def test_announcing_an_uncovered_meal_again_still_needs_a_person(auto):
    refusal = uncovered(auto)
    auto.wait(40, mg_dl=85)
    again = auto.meal(50, refusal["meal_id"])
    assert (again["status"], auto.commanded_u()) == ("proposed", [])
    auto.confirm(again)
    assert "uncovered_meal" not in auto.alarms()


@pytest.mark.parametrize("ending", ["bolus", "cancel", "time"])
def test_an_uncovered_meal_is_withdrawn(auto, ending):
    refusal = uncovered(auto)
    if ending == "bolus":
        auto.pump.bolus(5000, keypad=True)
    elif ending == "cancel":
        auto.controller.cancel(refusal["id"])
    else:
        auto.wait(125, mg_dl=80, step_min=5)
        assert "uncovered_meal" in auto.alarms()
        acknowledge(auto.controller.recorder, "uncovered_meal", "nurse")
    auto.wait(20, mg_dl=110)
    assert all(case.decided.source == "announced" for case in auto.controller.state.cases.values())
    assert "uncovered_meal" not in auto.alarms()


def test_a_lost_acknowledgement_counts_in_full_blocks_and_then_settles(auto):
    auto.radio.arm("lost-bolus-ack")
    assert auto.meal(50, "lunch")["status"] == "uncertain"
    assert "uncertain_delivery" in auto.alarms()
    assert "unsettled_delivery" in codes(auto.meal(50))
    auto.restart()
    assert auto.status()["iob_u"] == pytest.approx(5, abs=0.01)
    auto.wait(5)
    assert auto.meal(50, "lunch")["status"] == "delivered"
    assert (auto.commanded_u(), auto.alarms()) == ([5], set())


def test_a_crash_after_the_intent_is_never_resent_and_clears_on_proof(auto):
    def crash(approval):
        raise SystemExit

    auto.driver.bolus = crash
    with pytest.raises(SystemExit):
        auto.meal(50, "lunch")
    auto.restart()
    assert auto.status()["iob_u"] == pytest.approx(5, abs=0.01)
    auto.wait(10)
    assert auto.meal(50, "lunch")["status"] == "not_delivered"
    assert (auto.status()["iob_u"], auto.commanded_u(), auto.eaten_g()) == (0, [], [])


def test_a_supervisor_settles_what_history_cannot_but_never_below_the_reservoirs_word(auto):
    with pytest.raises(BadInput, match="nothing is waiting"):
        auto.controller.settle(1)
    auto.radio.arm("frozen-history")
    auto.meal(50)
    with pytest.raises(BadInput, match="still be running"):
        auto.controller.settle(5)
    auto.wait(20)
    assert {"uncertain_delivery", "reservoir_drop"} <= auto.alarms()
    with pytest.raises(BadInput, match="only 5 U"):
        auto.controller.settle(6)
    assert auto.controller.settle(0, "nurse") == pytest.approx(5, abs=0.1)
    assert auto.alarms() == set()
    assert auto.status()["iob_u"] > 4.8


def test_extra_basal_counts_and_missed_basal_earns_nothing(rig):
    rig.pump.set_temp_basal(0, 3600)
    rig.wait(60, step_min=5)
    assert rig.status()["iob_u"] == 0
    rig.pump.set_temp_basal(3, 1800)
    rig.wait(30, step_min=5)
    assert rig.status()["iob_u"] == pytest.approx(0.97, abs=0.05)
    assert rig.alarms() == set()


@pytest.mark.parametrize("step_h", [-3, 3, -500_000])
def test_no_dose_ages_by_a_clock_step(rig, step_h):
    rig.confirm(rig.meal(40))
    rig.controller.log(2, None)
    rig.wait(20)
    before_u = rig.status()["iob_u"]
    rig.host.error_s = step_h * 3600
    assert rig.meal(100)["status"] == "refused"
    assert rig.status()["iob_u"] == pytest.approx(before_u, abs=0.1)
    assert "wrong_clock" in rig.alarms()
    rig.restart()
    assert rig.status()["iob_u"] == pytest.approx(before_u, abs=0.1)
    rig.host.error_s = 0
    rig.wait(6)
    assert before_u - 0.4 < rig.meal(100)["iob_u"] < before_u
    assert rig.status()["can_dose"]


@pytest.mark.parametrize("device", ["cgm", "pump"])
def test_an_absent_device_is_named_and_nothing_is_dosed_until_it_is_back(auto, device):
    link = getattr(auto, f"{device}_link")
    link.unplug()
    assert f"{device}_unreachable" in codes(auto.meal(50, "lunch"))
    assert not auto.status()["ready"]
    auto.wait(14)
    assert f"{device}_silent" in auto.alarms()
    link.replug()
    auto.wait(2)
    assert auto.status()["ready"]
    assert auto.commanded_u() == []


def test_nothing_is_sent_unless_the_intent_is_on_disk(rig, monkeypatch):
    proposal, append = rig.meal(), rig.journal.append

    def full_at_the_intent(time_s, entry, earlier):
        written = [entry, *(each for _, each in earlier)]
        if any(
            isinstance(each, entries.Attempt | entries.JournalFailed | entries.Logged) for each in written
        ):
            raise JournalError("database or disk is full")
        append(time_s, entry, earlier)

    monkeypatch.setattr(rig.journal, "append", full_at_the_intent)
    with pytest.raises(Failure, match="disk is full"):
        rig.confirm(proposal)
    with pytest.raises(Failure, match="do not repeat it"):
        rig.controller.log(2, None)
    assert (rig.commanded_u(), rig.alarms(), rig.status()["iob_u"]) == (
        [],
        {"journal_failing"},
        pytest.approx(2),
    )
    monkeypatch.undo()
    rig.wait(1)
    rig.restart()
    assert rig.meal()["iob_u"] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("retried_as", ["lunch", "another-id"])
def test_a_meal_announced_on_a_full_disk_is_not_new_when_it_is_retried(auto, monkeypatch, retried_as):
    def full(*_):
        raise JournalError("database or disk is full")

    auto.wait(35)
    monkeypatch.setattr(auto.journal, "append", full)
    with pytest.raises(Failure, match="disk is full"):
        auto.meal(60, "lunch")
    for mg_dl in range(150, 300, 10):
        auto.wait(5, mg_dl)
    monkeypatch.undo()
    auto.wait(1)
    auto.restart()
    retry = auto.meal(60, retried_as)
    assert (retry["status"], auto.commanded_u()) == ("proposed", [])
    assert "late_meal" in codes(retry)
    assert retry["dose_u"] == pytest.approx(6, abs=0.1)


def test_an_alarm_stands_until_cleared_or_acknowledged(rig):
    rig.wait(5, mg_dl=60)
    rig.restart()
    assert "low_glucose" in rig.alarms()
    acknowledge(rig.controller.recorder, "low_glucose", "nurse")
    rig.restart()
    assert "low_glucose" not in rig.alarms()
    rig.wait(5, mg_dl=90)
    rig.wait(5, mg_dl=60)
    assert {"low_glucose", "falling_glucose"} <= rig.alarms()
    with pytest.raises(BadInput, match="no alarm"):
        acknowledge(rig.controller.recorder, "pump_alarm", "nurse")


def test_pump_and_disk_alarms(tmp_path, monkeypatch):
    rig = Rig(tmp_path)
    rig.pump.rewind(15_000)
    monkeypatch.setattr("bolusd.daemon.loop.controller.alarm_causes.LOW_DISK_BYTES", 10**18)
    rig.wait(16)
    assert rig.alarms() == {"pump_alarm", "low_reservoir", "disk_filling"}


@pytest.mark.parametrize("carbs_g", [-1, 250.1, float("nan"), float("inf")])
def test_impossible_carbohydrate_is_rejected_whole(auto, carbs_g):
    with pytest.raises(BadInput, match="0 to 250 g"):
        auto.meal(carbs_g)
    with pytest.raises(BadInput):
        auto.controller.log(1, carbs_g)
    assert (auto.commanded_u(), auto.status()["iob_u"]) == ([], 0)


def refill(rig):
    rig.pump.rewind(300_000)
    rig.pump.prime(100)


def test_a_refill_that_history_does_not_show_clears_no_doubt(auto):
    auto.pump.bolus(3000, keypad=True)
    auto.wait(90, step_min=5)
    auto.radio.arm("frozen-history")
    auto.radio.arm("lost-bolus-ack")
    dose_u = auto.meal(50)["dose_u"]
    auto.wait(5, running=False)
    refill(auto)
    auto.wait(20)
    assert {"reservoir_rise", "unsettled_delivery"} <= codes(auto.meal(100))
    assert auto.controller.settle(dose_u) == dose_u
    assert auto.status()["can_dose"]


def test_an_unexplained_drop_outlasts_a_refill_and_a_restart(rig):
    rig.radio.arm("frozen-history")
    rig.pump.bolus(3000, keypad=True)
    rig.wait(16)  # until the next read
    refill(rig)
    rig.restart()
    rig.wait(5)
    assert "reservoir_drop" in codes(rig.meal())
    assert rig.controller.settle(0) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(("while_running_h", "at_boot_h"), [(0, 3), (0, 1000), (-3, 0), (3, 0), (0, -3)])
def test_no_pen_dose_ages_by_a_wrong_clock_across_a_restart(rig, while_running_h, at_boot_h):
    rig.controller.log(4, None)
    rig.wait(10)
    rig.host.error_s = while_running_h * 3600
    rig.wait(2)
    rig.host.error_s = at_boot_h * 3600
    rig.restart()
    rig.wait(2)
    rig.host.error_s = 0
    rig.wait(6)
    assert rig.status()["can_dose"]
    assert 4 * fraction_left(21, 75, 360) < rig.status()["iob_u"] <= 4
