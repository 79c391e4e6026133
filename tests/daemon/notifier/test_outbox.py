from dataclasses import replace

from bolusd.daemon.notifier.outbox import Alarm, Outbox

LOW = Alarm("P07", "low_glucose", "Treat the low.", "02:10", urgent=True)
VERY_LOW = Alarm("P07", "very_low_glucose", "Treat it at once.", "02:12", urgent=True)
RESERVOIR = Alarm("P07", "low_reservoir", "Refill it.", "01:00", urgent=False)
REPEAT_S = 300


def deliver(outbox, now_s, *alarms):
    outbox.update(alarms, {"P07": "It was 60."}, "02:30")
    messages = []
    while letter := outbox.next(now_s):
        outbox.sent(letter, now_s)
        messages.append(letter.message)
    return messages


def titles(*arguments):
    return [message.title for message in deliver(*arguments)]


def test_an_urgent_alarm_is_told_repeated_until_acknowledged_and_ended():
    outbox = Outbox(REPEAT_S)
    (first,) = deliver(outbox, 0, LOW)
    assert (first.title, first.kind) == ("P07 URGENT: low glucose", "failure")
    assert first.body == "P07: Treat the low. [low_glucose since 02:10]\nIt was 60."
    assert titles(outbox, 299, replace(LOW, message="Its figures have moved.")) == []
    assert titles(outbox, 300, LOW) == ["P07 STILL URGENT: low glucose"]
    assert titles(outbox, 900, replace(LOW, acknowledged=True)) == []
    assert titles(outbox, 901, LOW) == ["P07 URGENT: low glucose"]
    assert titles(outbox, 902) == ["P07 ended: low glucose"]
    assert titles(outbox, 9000) == []


def test_any_other_alarm_is_told_once_and_again_after_its_snooze():
    outbox = Outbox(REPEAT_S)
    assert titles(outbox, 0, RESERVOIR) == ["P07 alarm: low reservoir"]
    assert (
        titles(outbox, 9000, RESERVOIR) == titles(outbox, 9001, replace(RESERVOIR, acknowledged=True)) == []
    )
    assert titles(outbox, 9002, RESERVOIR) == ["P07 alarm: low reservoir"]


def test_the_end_of_one_alarm_is_no_all_clear_while_another_stands():
    outbox = Outbox(REPEAT_S)
    assert titles(outbox, 0, RESERVOIR, VERY_LOW, LOW) == [
        "P07 URGENT: very low glucose, low glucose, low reservoir"
    ]
    (ended,) = deliver(outbox, 1, LOW, RESERVOIR)
    assert (ended.kind, "Still standing: low reservoir, low glucose." in ended.body) == ("info", True)


def test_what_came_and_went_in_an_outage_is_told_as_past_and_after_what_stands():
    outbox = Outbox(REPEAT_S)
    outbox.update([LOW], {}, "02:10")
    outbox.update([], {}, "02:25")
    standing, past = deliver(outbox, 0, replace(VERY_LOW, who="P08"))
    assert standing.title == "P08 URGENT: very low glucose"
    assert "stood from 02:10 to 02:25, and has ended. It could not be sent at the time." in past.body
    assert "Treat" not in past.body


def test_an_old_end_never_follows_a_new_beginning_and_a_long_outage_stays_small():
    outbox = Outbox(REPEAT_S)
    for _ in range(1000):
        outbox.update([LOW], {}, "02:10")
        outbox.update([], {}, "02:25")
    (message,) = deliver(outbox, 0, replace(LOW, since="03:00"))
    assert (message.kind, message.body.count("from 02:10 to 02:25")) == ("failure", 5)


def test_a_change_during_a_send_is_not_lost():
    outbox = Outbox(REPEAT_S)
    deliver(outbox, 0, LOW)
    outbox.update([], {}, "02:25")
    ended = outbox.next(1)
    outbox.update([LOW], {}, "02:26")
    outbox.sent(ended, 2)
    assert titles(outbox, 3, LOW) == ["P07 URGENT: low glucose"]
