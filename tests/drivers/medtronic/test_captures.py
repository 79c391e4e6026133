"""Bytes recorded from real pumps, against what other projects' decoders make of them."""

import base64
import csv
import json
import re
from datetime import UTC, datetime

import pytest

from bolusd.drivers.medtronic import history, messages, rfspy, therapy
from bolusd.drivers.medtronic.anonymous import NAMING_RECORDS, without_serials
from bolusd.drivers.medtronic.history import Kind
from bolusd.drivers.medtronic.messages import Command, Model
from bolusd.drivers.medtronic.packets import crc8, decode_4b6b, decode_packet, encode_4b6b, encode_packet
from bolusd.drivers.medtronic.radio import Radio
from bolusd.drivers.medtronic.timeline import CLOCK_LOST, lay_out
from bolusd.hil.devices.cable import Burst
from bolusd.hil.devices.medtronic_history import sealed
from bolusd.safety.insulin import round_down_mu
from bolusd.safety.records import TempBasal
from tests.drivers.medtronic.bench import HOUR, Bench

h = bytes.fromhex


@pytest.fixture(scope="module")
def captures(shared):
    return shared / "devices" / "captures" / "medtronic"


def load(path):
    return json.loads(path.read_text())


def stamp(text):
    return datetime.fromisoformat(text[:19]).replace(tzinfo=UTC).timestamp()


def seconds(text):
    return sum(int(n) * {"h": 3600, "m": 60, "s": 1}[unit] for n, unit in re.findall(r"(\d+)([hms])", text))


def page_of(captures, name):
    model = Model(int(name.split("-")[1]))
    return history.decode_page(sealed(h((captures / "history" / f"{name}.data").read_text())), model), model


def timeline_of(captures, name, now):
    page, model = page_of(captures, name)
    return lay_out([page], model, stamp(now), stamp(now))


def rows(captures, name):
    lines = (captures / "serial" / f"{name}.csv").read_text().splitlines()
    return [(direction, h(data)) for direction, data, _ in csv.reader(lines)]


def answers(captures, name):
    heard = [data for direction, data in rows(captures, name) if direction == "read" and len(data) > 2]
    return [decode_packet(rfspy.decode_heard(data + rfspy.END).coded) for data in heard]


def test_no_kind_of_capture_is_left_out(captures):
    names = {"history", "serial", "messages.json", "pages_with_crc.json", "radio_vectors.json"}
    assert {path.name for path in captures.iterdir()} == names


def test_radio_vectors(captures):
    vectors = load(captures / "radio_vectors.json")
    assert len(vectors) == 5
    for vector in vectors:
        packet = decode_packet(h(vector["encoded_hex"]))
        assert f"a7{packet.serial}{packet.command:02x}{packet.body.hex()}" == vector["packet_without_crc_hex"]
        assert encode_packet(packet) == h(vector["encoded_hex"])


def test_messages(captures):
    entries = load(captures / "messages.json")
    assert len(entries) == 12
    for entry in entries:
        plain, expected = h(entry["packet_without_crc_hex"]), entry["expected_upstream"]
        packet = decode_packet(encode_4b6b(plain + bytes([crc8(plain)])))
        match Command(packet.command):
            case Command.RESERVOIR:
                reservoir_mu = messages.decode_reservoir_mu(packet.body, Model(expected["model"]))
                assert reservoir_mu / 1000 == expected["reservoir_u"]
            case Command.MODEL:
                assert str(messages.decode_model(packet.body).number) == expected["model"]
            case Command.BATTERY:
                assert messages.decode_battery(packet.body).volts == expected["volts"]
            case Command.TEMP_BASAL:
                temp = messages.RunningTemp(expected["rate_u_h"], False, expected["minutes"] * 60)
                assert messages.decode_temp_basal(packet.body) == temp
            case Command.SETTINGS:
                settings = messages.decode_settings(packet.body, Model(523 if packet.body[0] == 25 else 522))
                assert settings == messages.Settings(
                    round(expected["max_bolus_u"] * 1000),
                    expected["max_basal_u_h"],
                    expected["action_h"],
                    False,
                )
            case _:
                model = Model(523 if expected["strokes_per_u"] == 40 else 522)
                dose_mu = round_down_mu(expected["requested_u"], model.steps)
                assert (packet.command, packet.body) == (Command.BOLUS, messages.encode_bolus(dose_mu, model))


def test_every_row_of_every_serial_recording(captures):
    decoded, packets = load(captures / "serial" / "decoded.json"), 0
    assert set(decoded) == {path.stem for path in (captures / "serial").glob("*.csv")}
    for name, expected_rows in decoded.items():
        for (direction, data), expected in zip(rows(captures, name), expected_rows, strict=True):
            if "packet_hex" not in expected:
                assert data.hex() == expected["raw_hex"]
                continue
            head = h(expected["prefix_hex"])
            coded = (
                rfspy.decode_heard(data + rfspy.END).coded if direction == "read" else data[len(head) : -1]
            )
            assert decode_4b6b(coded).hex() == expected["packet_hex"]
            assert decode_packet(coded).body.hex() == expected["packet_hex"][10:-2]
            if direction == "write" and data[0] == rfspy.Opcode.SEND_AND_LISTEN:
                assert rfspy.send_and_listen(coded, int.from_bytes(head[5:9]), repeats=1) == data
            packets += 1
    assert packets == 127


def test_values_in_the_serial_recordings(captures):
    def body(name):
        return answers(captures, name)[-1].body

    model = messages.decode_model(answers(captures, "reservoir")[0].body)
    assert model == Model(751)
    assert messages.decode_reservoir_mu(body("reservoir"), model) == 151_450
    assert messages.decode_battery(body("battery")).volts == 1.42
    assert messages.decode_status(body("status")) == messages.Status(3, False, False)
    assert messages.decode_settings(body("settings"), model) == messages.Settings(20_000, 2.0, 3, False)
    assert messages.decode_temp_basal(body("temp_basal_read")) == messages.RunningTemp(0, False, 0)
    assert messages.decode_temp_basal(body("temp_basal_set")) == messages.RunningTemp(1.05, False, 1800)
    assert rfspy.decode_firmware(rows(captures, "sync")[-1][1] + rfspy.END) == "subg_rfspy 0.8"
    writes = [data for direction, data in rows(captures, "set_frequency") if direction == "write"]
    assert sorted(writes) == rfspy.set_frequency(916_500_000)


def test_the_recorded_page_transfer_through_the_radio(captures):
    fragments = answers(captures, "history_page")[1:]
    replies = [data + rfspy.END for way, data in rows(captures, "history_page") if way == "read" and data][1:]
    assert len(replies) == 17

    bench = Bench()
    radio = Radio(bench.link, fragments[0].serial, "us", bench.clock)
    model_reply = rows(captures, "history_page")[1][1] + rfspy.END
    script, stick = iter([model_reply, *replies]), bench.emulator.receive
    bench.emulator.receive = lambda data: [Burst(next(script))] if data[0] == 5 else stick(data)
    model, data = radio.connect(), radio.page(0)
    assert data == h((captures / "serial" / "history_page.reassembled.hex").read_text())
    page = history.decode_page(data, model)
    assert page.fault is None
    assert page.records[-1].kind == Kind.BASAL_SEGMENT


def test_the_page_with_its_checksum(captures):
    (entry,) = load(captures / "pages_with_crc.json")
    page = history.decode_page(h(entry["page_hex"]), Model(int(entry["model"])))
    assert (len(page.records), page.fault) == (entry["records_counted_here"], None)


def test_every_record_of_every_history_page(captures):
    counts = []
    for path in sorted((captures / "history").glob("*.json")):
        page, model = page_of(captures, path.stem)
        assert page.fault is None
        for record, upstream in zip(page.records, reversed(load(path)), strict=True):
            assert record.data == base64.b64decode(upstream["Data"])
            if upstream["Type"].startswith(("DailyTotal", "UnabsorbedInsulin")):
                assert record.stamp_s is None
            else:
                assert record.stamp_s == stamp(upstream["Time"])
            assert_fields(record, model, upstream.get("Info"))
        counts.append(len(page.records))
    assert (len(counts), sum(counts)) == (23, 1619)


def assert_fields(record, model, info):
    match record.kind:
        case Kind.BOLUS:
            amounts_mu = round(info["Programmed"] * 1000), round(info["Amount"] * 1000)
            assert history.bolus_fields(record, model) == history.BolusFields(
                *amounts_mu, seconds(info["Duration"])
            )
        case Kind.TEMP_RATE:
            assert history.temp_rate(record) == (info["Value"], info["Type"] == "Percent")
        case Kind.TEMP_DURATION:
            assert history.temp_duration_s(record) == seconds(info)
        case Kind.BASAL_SEGMENT:
            assert history.segment_u_per_h(record) == info["BasalRate"]["Rate"]
        case Kind.PRIME:
            assert history.prime_u(record) == info["Manual"]
        case Kind.ALARM:
            assert history.alarm_code(record) == info


def test_real_pages_raise_doubt_only_where_the_clock_was_lost(captures):
    for path in (captures / "history").glob("*.json"):
        page, model = page_of(captures, path.stem)
        records = [record for record in page.records if record.stamp_s]
        lost = False
        for count, record in enumerate(records, 1):
            lost |= record.kind == Kind.ALARM and history.alarm_code(record) in (0x03, 0x11, 0x15)
            so_far = history.Page(tuple(records[:count]))
            if not lost:
                assert lay_out([so_far], model, max(r.stamp_s for r in so_far.records), 0).fault is None, path
        assert lost or not any(r.stamp_s < stamp("2008-01-01T00:00:00") for r in records)


def test_a_real_day_with_dual_waves_and_a_new_reservoir(captures):
    now = "2016-04-06T21:20:00"
    timeline, since_s = timeline_of(captures, "ps2-523-1", now), stamp("2016-04-06T18:00:00")
    entries = timeline.entries
    assert [
        (b.time_s, b.delivered_mu, b.duration_s) for b in therapy.boluses(entries, Model(523), since_s)
    ] == [
        (stamp("2016-04-06T18:25:03"), 2500, 0),
        (stamp("2016-04-06T18:26:43"), 700, 3 * HOUR),
        (stamp("2016-04-06T21:16:34"), 2800, 0),
    ]
    suspension = TempBasal(stamp("2016-04-06T19:18:37"), stamp("2016-04-06T19:18:46"), 0)
    assert therapy.temp_basals(entries, since_s, stamp(now)) == (suspension,)
    assert [prime.units for prime in therapy.primes(entries, since_s)] == [6.7, 0.3]
    assert therapy.rewinds_s(entries, since_s) == (stamp("2016-04-06T19:18:52"),)
    assert [rate.u_per_h for rate in therapy.scheduled_basal(entries, since_s)] == [
        0.35,
        0.4,
        0.4,
        0.4,
        0.525,
    ]


def test_a_real_reset_blocks_for_ten_hours(captures):
    page, model = page_of(captures, "ps2-523-3")

    def fault_at(text):
        return lay_out([page], model, stamp(text), 0).fault

    # The clock was set to midnight within minutes of the alarm that tells of the reset.
    assert fault_at("2016-07-27T09:55:00") == CLOCK_LOST
    assert fault_at("2016-07-27T10:05:00") is None


def test_no_real_page_ends_with_an_alarm_standing(captures):
    for path in (captures / "history").glob("*.json"):
        assert therapy.standing_alarm(timeline_of(captures, path.stem, "2020-01-01T00:00:00").entries) is None


def test_a_real_page_transfer_loses_its_serial_number_and_none_of_its_insulin(captures):
    data = [data for _, data in rows(captures, "history_page")]
    exchanges = [(request, reply + rfspy.END) for request, reply in zip(data[::2], data[1::2], strict=True)]
    real = answers(captures, "history_page")
    replies = [reply for _, reply in without_serials(exchanges, real[0].serial) if len(reply) > 3]
    packets = [decode_packet(reply[2:-1]) for reply in replies]
    assert [packet.serial for packet in packets] == ["000000"] * len(real)
    before, after = (
        history.decode_page(
            b"".join(p.body[1:] for p in heard if p.command == Command.HISTORY), Model(751)
        ).records
        for heard in (real, packets)
    )
    assert len(before) == len(after) == 12
    assert {old.kind for old, new in zip(before, after, strict=True) if old != new} <= set(NAMING_RECORDS)
