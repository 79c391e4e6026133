"""Faults reported against other controllers, each with the scenarios and tests that replay it here."""

import json
import re
from contextlib import ExitStack

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import parse_settings
from bolusd.daemon.values import amount
from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.messages import Command
from bolusd.drivers.mqtt.meal_codec import decode_meal, encode_meal
from bolusd.hil.faults.scenarios.kit import ends
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.virtual import VirtualBench
from tests.hil.faults.evidence import scenarios_and_tests

SET_CLOCK = 0x40  # as decocare sends it
ALL_SIDES = "test_a_meal_announced_from_all_sides_at_once_is_one_bolus"
NOT_LEARNED = "test_markers_flat_stretches_and_jumps_are_not_used"
CASES = [
    ("Lost acknowledgement", "retry-after-lost-ack"),
    (
        "Crash in mid-bolus",
        "crash-at-every-step killed-after-the-intent killed-as-the-command-arrives killed-after-the-answer",
    ),
    ("Frozen IOB", "history-never-changes"),
    ("Double trigger", f"two-requests-at-once {ALL_SIDES}"),
    ("Missed dose", "error-reply-but-dosed"),
    ("Late record", "record-out-of-order"),
    ("Double counting", "bolus-dated-at-its-end"),
    ("Phantom dose", "command-never-arrives"),
    ("Partial delivery", "suspended-part-way"),
    ("Partial delivery", "blocked-part-way"),
    ("Wrong event type", "prime-then-unknown-record"),
    ("Race", f"meal-counted-once {ALL_SIDES}"),
    ("Duplicate carbs", "same-meal-again"),
    ("Half-applied command", "too-much-carbohydrate"),
    ("Clock change", "pump-clock-set-during-bolus test_no_command_sets_the_pumps_clock"),
    (
        "Fixed offset",
        "summer-time-begins test_a_time_needs_its_offset test_a_bad_row_is_refused_with_its_line",
    ),
    ("Schedule time zone", "ratio-on-summer-time-day"),
    ("Clock set back", "host-clock-steps"),
    ("No real-time clock", "boot-in-1970 boot-at-shutdown-time"),
    ("Future data", "future-reading test_a_reading_from_the_future_is_never_used_even_when_its_time_comes"),
    ("Mixed units", "test_glucose_in_the_wrong_unit_gives_no_dose test_a_factor_in_mmol_is_refused"),
    ("Decimal comma", "test_an_amount_is_read_exactly test_a_decimal_comma_and_an_uncounted_meal"),
    (
        "Number parsing",
        "test_an_amount_is_read_exactly test_a_doubtful_amount_is_refused test_a_meal_cut_short_is_refused "
        "test_a_packet_with_a_wrong_bit_or_cut_short_never_decodes_to_another",
    ),
    ("Backfill", "backfilled-copies"),
    ("Sensor fault", f"stuck-or-jumping-sensor {NOT_LEARNED}"),
    ("LOW treated as missing", "low-marker"),
    ("Error code as glucose", f"error-codes-as-glucose {NOT_LEARNED}"),
    (
        "Guard missing on one path",
        "low-on-every-path low-with-a-model test_a_low_or_an_error_gives_no_dose_and_no_older_reading_is_used",
    ),
    ("Disk full", "disk-full disk-fills-at-every-step test_pump_and_disk_alarms"),
    ("Corrupt storage", "damaged-files"),
]
# From the 31st on, the reports have no kind.
LATER_CASES = [
    "test_01_a_blocked_meal_announced_under_a_new_id_is_dosed_once",
    "test_06_a_late_meal_is_not_dosed_on_top_of_its_own_rise",
    "test_07_a_meal_that_was_not_eaten_warns_of_a_low_and_earns_no_later_insulin",
    "test_10_retracting_a_mistyped_pen_dose_restores_the_plan",
    "one-minute-sensor-jumps",
    "high-after-a-silence",
    "test_14_a_meal_in_two_parts_gets_about_the_plan",
    "test_15_a_dose_that_a_person_lowered_is_never_topped_up",
    "test_an_acknowledgement_is_a_snooze",
    "test_a_stricter_or_unreadable_file_holds_dosing",
    "test_the_battery_alarm_comes_before_the_radio_stops_and_does_not_flicker",
]


def test_all_have_evidence_that_exists():
    assert len(CASES) == 30
    assert set(LATER_CASES) <= scenarios_and_tests()
    for kind, names in CASES:
        assert set() < set(names.split()) <= scenarios_and_tests(), kind


def test_they_are_the_reported_cases_in_order(shared):
    rows = re.findall(r"(?m)^\| (\d+) \|[^|]*\|[^|]*\| ([^|]*) \|", (shared / "field-faults.md").read_text())
    assert rows[:30] == [(str(number), kind) for number, (kind, _) in enumerate(CASES, 1)]
    assert len(rows) == len(CASES) + len(LATER_CASES)


def test_no_command_sets_the_pumps_clock():
    assert SET_CLOCK not in set(Command)


@pytest.mark.parametrize("transport", ["mqtt"], indirect=True)
@pytest.mark.parametrize("shown_in", ["mg/dL", "mmol/L"])
def test_glucose_in_the_wrong_unit_gives_no_dose(transport, shown_in, tmp_path):
    with ExitStack() as stack:
        bench = VirtualBench(stack, tmp_path, Setup(transport))
        config, link = tmp_path / "bolusd.toml", bench.devices.publisher.link
        config.write_text(f'units = "{shown_in}"\n{config.read_text()}')
        bench.restart()
        bench.glucose(None)

        def meal_at(**value):
            bench.wait(5, turns=1)
            entry = {"type": "sgv", "date": round(bench.clock.now_s() * 1000), **value}
            link.publish(bench.settings.cgm.feed().topic_on(link.settings), json.dumps(entry).encode())
            bench.wiring.settle()
            return bench.meal(50, bench.new_meal_id())

        ends(meal_at(sgv=128), "proposed", dose_u=4.75)
        ends(meal_at(sgv=128, units="mg/dl", units_hint="mmol"), "proposed", dose_u=4.75)
        ends(meal_at(sgv=7.1), "refused", "sensor_error")
        ends(meal_at(sgv=128, units="mmol"), "refused", "sensor_error")


def test_a_factor_in_mmol_is_refused(tmp_path):
    with pytest.raises(BadInput, match="correction_mg_dl_per_u must be from 10"):
        parse_settings(Setup().settings_text(None).replace("per_u = 50", "per_u = 3"), tmp_path / "any.toml")


@pytest.mark.parametrize(("text", "value"), [("14,5", 14.5), ("7,5", 7.5), ("3.125", 3.125), (".05", 0.05)])
def test_an_amount_is_read_exactly(text, value):
    assert amount(text) == value


@pytest.mark.parametrize("text", ["1e3", "NaN", "-1", "3,125", "1_5", "1 5", ""])
@pytest.mark.parametrize("words", [["meal", "--"], ["log", "--insulin"], ["settle", "--units"]])
def test_a_doubtful_amount_is_refused(words, text, capsys):
    assert main([words[0], "--config=unread.toml", *words[1:], text]) == 2
    assert "is not an amount" in capsys.readouterr().err


def test_a_meal_cut_short_is_refused():
    now_s = 1_800_000_000
    whole = encode_meal("lunch", now_s + 60, 145)
    assert decode_meal(whole, now_s).carbs_g == 145
    for size in range(len(whole)):
        with pytest.raises(CodecError):
            decode_meal(whole[:size], now_s)
