from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.safety.delivery import Delivery, Reply, Stage, after_pump_read, after_reply, after_supervisor
from bolusd.safety.records import PumpBolus
from tests.safety.cases import NOW, PUMP, ago

INTENT = Delivery("meal-1", NOW, 5000, "123456", earlier_keys=("old",))
SENT, UNCERTAIN = after_reply(INTENT, Reply.ACCEPTED), after_reply(INTENT, Reply.UNKNOWN)
RECORD = PumpBolus("new", NOW + 2, 5000, 5000)


def read(delivery, minutes, *records, reservoir_agrees=True, **pump):
    return after_pump_read(
        delivery, replace(PUMP, time_s=ago(-minutes), boluses=records, **pump), reservoir_agrees
    )


@pytest.mark.parametrize(
    ("reply", "stage", "counted_mu"),
    [
        (Reply.ACCEPTED, Stage.SENT, 5000),
        (Reply.REFUSED, Stage.UNCERTAIN, 5000),
        (Reply.UNKNOWN, Stage.UNCERTAIN, 5000),
        (Reply.NOT_SENT, Stage.SETTLED, 0),
    ],
)
def test_the_one_attempt(reply, stage, counted_mu):
    delivery = after_reply(INTENT, reply)
    assert (delivery.stage, delivery.reply, delivery.counted_mu) == (stage, reply, counted_mu)
    assert delivery.was_commanded is bool(counted_mu)
    with pytest.raises(ValueError, match=r"^this delivery has had its one attempt$"):
        after_reply(delivery, reply)


@pytest.mark.parametrize("delivery", [SENT, UNCERTAIN, after_reply(INTENT, Reply.REFUSED)])
def test_history_settles_with_the_amount_delivered(delivery):
    done = read(delivery, 4, replace(RECORD, key="old"), replace(RECORD, delivered_mu=2600))
    assert (done.stage, done.counted_mu, done.programmed_mu, done.record_key) == (
        Stage.SETTLED,
        2600,
        5000,
        "new",
    )


@pytest.mark.parametrize(
    ("change", "ours"),
    [
        ({"key": "old"}, False),
        ({"programmed_mu": 4950}, False),
        ({"duration_s": 1800}, False),
        ({"time_s": ago(0, 90)}, True),
        ({"time_s": ago(0, 91)}, False),
        ({"time_s": ago(-8)}, True),
        ({"time_s": ago(-8, -1)}, False),
        ({"command_id": "meal-0"}, False),
        ({"command_id": "meal-1", "time_s": ago(600)}, True),
    ],
)
def test_which_record_is_ours(change, ours):
    assert (read(SENT, 4, replace(RECORD, **change)).stage is Stage.SETTLED) is ours


@pytest.mark.parametrize("doubt", [{"bolusing": True}, {"history_fault": "bad page"}, {"pump_id": "654321"}])
def test_doubtful_history_settles_nothing(doubt):
    assert read(SENT, 4, RECORD, **doubt) == SENT
    assert read(UNCERTAIN, 20, **doubt) == UNCERTAIN


def test_proof_of_no_dose_needs_time_the_reservoir_and_the_clock():
    assert read(UNCERTAIN, 7.99) == UNCERTAIN
    assert read(UNCERTAIN, 8, clock_error_s=90) == replace(UNCERTAIN, stage=Stage.SETTLED, delivered_mu=0)
    assert read(UNCERTAIN, 8, reservoir_agrees=False) == read(UNCERTAIN, 8, clock_error_s=-91) == UNCERTAIN


@pytest.mark.parametrize(("dose_mu", "stage"), [(500, Stage.UNCERTAIN), (501, Stage.SETTLED)])
def test_the_reservoir_cannot_show_that_a_tiny_dose_was_not_given(dose_mu, stage):
    assert read(replace(UNCERTAIN, programmed_mu=dose_mu), 8).stage is stage


def test_an_alarm_may_have_stopped_a_bolus_at_too_little_for_the_reservoir_to_show():
    alarmed = read(UNCERTAIN, 1, alarm="occlusion")
    assert read(alarmed, 20) == read(UNCERTAIN, 20, alarm="occlusion") == replace(UNCERTAIN, saw_alarm=True)
    assert read(alarmed, 20, replace(RECORD, delivered_mu=300)).counted_mu == 300
    by_hand = after_supervisor(UNCERTAIN, 0)
    assert read(by_hand, 20, alarm="occlusion") == by_hand


def test_an_accepted_dose_that_never_shows_is_left_to_a_person():
    uncertain = read(SENT, 8)
    assert (uncertain.stage, uncertain.counted_mu) == (Stage.UNCERTAIN, 5000)
    assert read(uncertain, 600) == uncertain


def test_a_supervisor_settles_only_what_is_uncertain_and_within_the_command():
    for delivered_mu in (0, 5000):
        assert after_supervisor(UNCERTAIN, delivered_mu) == replace(
            UNCERTAIN, stage=Stage.SETTLED, delivered_mu=delivered_mu
        )
    for delivered_mu in (-1, 5001):
        with pytest.raises(ValueError, match=r"^the amount must be from 0 to what was commanded$"):
            after_supervisor(UNCERTAIN, delivered_mu)
    with pytest.raises(ValueError, match=r"^only an uncertain delivery can be settled by hand$"):
        after_supervisor(SENT, 0)


def test_a_read_moves_no_intent_and_nothing_that_was_never_sent_or_has_its_record():
    for delivery in (INTENT, after_reply(INTENT, Reply.NOT_SENT), read(SENT, 4, RECORD)):
        assert read(delivery, 20, replace(RECORD, key="another")) == delivery


@pytest.mark.parametrize(("said_mu", "counted_mu"), [(0, 2600), (4000, 4000)])
def test_a_late_record_can_only_raise_a_settlement(said_mu, counted_mu):
    by_hand = after_supervisor(UNCERTAIN, said_mu)
    assert read(by_hand, 20) == by_hand
    late = read(by_hand, 20, replace(RECORD, delivered_mu=2600))
    assert (late.stage, late.counted_mu, late.record_key) == (Stage.SETTLED, counted_mu, "new")


def test_a_record_of_nothing_settles_at_nothing():
    assert read(SENT, 4, replace(RECORD, delivered_mu=0)).counted_mu == 0


@given(
    st.sampled_from(Reply), st.lists(st.tuples(st.floats(0, 30), st.booleans(), st.booleans(), st.booleans()))
)
def test_stages_only_advance_and_count_in_full_until_settled(reply, reads):
    order, delivery = list(Stage), after_reply(INTENT, reply)
    for minutes, recorded, agrees, bolusing in reads:
        later = read(delivery, minutes, *[RECORD] * recorded, reservoir_agrees=agrees, bolusing=bolusing)
        assert order.index(later.stage) >= order.index(delivery.stage) > 0
        assert delivery.stage is not Stage.SETTLED or later.counted_mu >= delivery.counted_mu
        assert later.stage is Stage.SETTLED or later.counted_mu == 5000
        delivery = later


def test_a_large_dose_has_the_time_that_an_old_pump_takes_over_it():
    large, record = replace(SENT, programmed_mu=24_000), replace(RECORD, programmed_mu=24_000)
    assert [read(large, minutes).stage for minutes in (19.99, 20)] == [Stage.SENT, Stage.UNCERTAIN]
    dated_at_its_end = [read(large, 21, replace(record, time_s=ago(-20, -late_s))) for late_s in (0, 1)]
    assert [delivery.stage for delivery in dated_at_its_end] == [Stage.SETTLED, Stage.UNCERTAIN]
