import json
import math
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.drivers.device import BolusResult, CodecError
from bolusd.drivers.mqtt import pump_codec
from bolusd.drivers.mqtt.cgm_codec import Batch, decode_gluco_hub, decode_nightscout
from bolusd.drivers.mqtt.meal_codec import MealMessage, decode_meal, encode_meal
from bolusd.safety.delivery import Reply
from bolusd.safety.records import BasalRate, Dose, PumpBolus, PumpState, Reading, StepBand, TempBasal
from tests.support import approval_for

NOW_S = 1_800_000_000.0
ENTRY = {"type": "sgv", "date": 1_800_000_000_000, "sgv": 120}
HUB = {"v": 1, "ts": 1_800_000_000_000, "mgdl": 120.0, "mmol": 6.7, "patient": "p1"}

# The manual's examples are version 1's fixtures.
PAGE = (Path(__file__).parents[3] / "docs" / "mqtt.md").read_text()
MEAL, READ, STATE, COMMAND, RESULT = map(json.loads, re.findall(r"```json\n(.*?)```", PAGE, re.DOTALL))


def wire(value):
    return json.dumps(value).encode()


def state_of(payload):
    return pump_codec.decode_state(pump_codec.decode_reply(payload)[1], NOW_S - 1, NOW_S)[0]


def result_of(payload):
    return pump_codec.decode_result(pump_codec.decode_reply(payload)[1], "lunch-1")


def meal_of(payload):
    return decode_meal(payload, NOW_S)


DECODERS = [(decode_nightscout, ENTRY), (decode_gluco_hub, HUB), (meal_of, MEAL), (state_of, STATE)]
DECODERS.append((result_of, RESULT))


def test_real_juggluco_output():
    # Values as posted in github.com/ktomy/nightscout-clock/issues/1.
    rows = [
        ("2023-09-26T09:00:44.000+02:00", 1695711644000, 149, 0, ""),
        ("2023-09-26T08:55:44.000+02:00", 1695711344000, 151, 0.2, "Flat"),
    ]
    entries = [
        {"device": "Juggluco", "dateString": text, "sysTime": text, "date": date, "sgv": sgv, "delta": delta}
        | {"direction": way, "noise": 1, "filtered": sgv * 1000, "rssi": 100, "type": "sgv"}
        for text, date, sgv, delta, way in rows
    ]
    expected = (Reading(1695711644, 149), Reading(1695711344, 151))
    assert decode_nightscout(wire(entries)).readings == expected
    assert decode_nightscout(wire([entry | {"date": None} for entry in entries])).readings == expected


def test_real_dexcom_share_entry():
    # Values from a log in github.com/nightscout/cgm-remote-monitor/pull/5540.
    entry = {"sgv": 77, "date": 1597407218000, "dateString": "2020-08-14T12:13:38.000Z", "trend": 4}
    entry |= {"direction": "Flat", "device": "share2", "type": "sgv"}
    for form in (entry, entry | {"date": None}):
        assert decode_nightscout(wire(form)).readings == (Reading(1597407218, 77),)


def test_the_values_in_gluco_hubs_own_schema_test():
    payload = (
        b'{"v":1,"ts":1750000000000,"mgdl":120.0,"mmol":6.7,"trend":"Flat","source":"llu","patient":"p1"}'
    )
    assert decode_gluco_hub(payload) == Batch((Reading(1750000000, 120),), "p1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_payload_sent_from_a_file_saved_on_windows(encoding):
    payload = (json.dumps(ENTRY, indent=2).replace("\n", "\r\n") + "\r\n").encode(encoding)
    assert decode_nightscout(payload).readings == (Reading(NOW_S, 120),)


@pytest.mark.parametrize(
    ("change", "mg_dl"),
    [
        *(({"sgv": code}, code) for code in (0, 5, 10, 12, 38, 39, 401, 7.1)),
        *(
            ({"sgv": bad}, 0)
            for bad in (math.nan, math.inf, -1, 601, 2304, 10**400, None, True, [], "7,1", "1e2")
        ),
        *(({"type": kind}, 120) for kind in (" SGV ", "", None)),
        ({"type": "forecast"}, 0),
        ({"sgv": 500}, 401),
        ({"sgv": "120"}, 120),
        ({"sgv": "Low"}, 39),
        ({"sgv": "HIGH"}, 401),
        ({"sgv": 128, "units": "mmol"}, 0),
        ({"unit": "g/L"}, 0),
        ({"units": "mg/dL"}, 120),
        ({"units_hint": "mmol"}, 120),
    ],
)
def test_a_dated_nightscout_entry_is_never_skipped(change, mg_dl):
    assert decode_nightscout(wire(ENTRY | change)).readings == (Reading(NOW_S, mg_dl),)


@pytest.mark.parametrize(
    ("mgdl", "mmol", "mg_dl"),
    [
        (7.1, 7.1, 0),
        (128, 128, 0),
        (120, 7.0, 0),
        (None, 6.7, 0),
        (math.nan, 6.7, 0),
        (120, math.nan, 0),
        (7.1, None, 7.1),
        (39, 2.2, 39),
        (500, 27.8, 401),
        (120, None, 120),
    ],
)
def test_gluco_hub_units_must_agree(mgdl, mmol, mg_dl):
    assert decode_gluco_hub(wire(HUB | {"mgdl": mgdl, "mmol": mmol})).readings == (Reading(NOW_S, mg_dl),)


@pytest.mark.parametrize("factor", [18, 18.01559, 18.0182])
def test_every_honest_pair_of_units_agrees(factor):
    for mg_dl in range(20, 601):
        payload = wire(HUB | {"mgdl": mg_dl, "mmol": round(mg_dl / factor, 1)})
        assert decode_gluco_hub(payload).readings[0].mg_dl == min(mg_dl, 401)


@pytest.mark.parametrize("time", [None, 1_800_000_000, 1.8e15, "1800000000000", math.nan, True])
def test_no_time_no_reading(time):
    with pytest.raises(CodecError, match="date must be"):
        decode_nightscout(wire(ENTRY | {"date": time}))
    with pytest.raises(CodecError, match="ts must be"):
        decode_gluco_hub(wire(HUB | {"ts": time}))


def test_a_time_needs_its_offset():
    with pytest.raises(CodecError, match="offset"):
        decode_nightscout(wire({"sgv": 120, "dateString": "2027-01-15T08:00:00"}))


def test_other_entries_do_not_hide_a_low_beside_them():
    entries = [ENTRY | {"type": "mbg"}, {"type": "cal"}, {"sgv": 200}, 7, {"date": 1.8e12, "sgv": 39}]
    assert decode_nightscout(wire(entries)).readings == (Reading(NOW_S, 39),)


@pytest.mark.parametrize("decode", [decode for decode, _ in DECODERS])
def test_what_is_no_message_at_all(decode):
    others = [b"6.7", b"1800000000|4|120", b'{"online":true,"v":1}', b"", b"[]", b"null", b"\xff\xfe\x00"]
    for payload in (*others, b"[" * 200_000, b'{"a":' * 50_000, b"9" * 100_000):
        with pytest.raises(CodecError):
            decode(payload)


@pytest.mark.parametrize(("decode", "sample"), DECODERS)
def test_size_version_and_repeated_keys(decode, sample):
    decode(wire(sample).ljust(256 * 1024))
    with pytest.raises(CodecError, match="over 256 KiB"):
        decode(wire(sample).ljust(256 * 1024 + 1))
    with pytest.raises(CodecError, match="twice"):
        decode(wire(sample)[:-1] + b"," + wire(sample)[1:])
    for version in (2, True, "1", None) if "v" in sample else ():
        with pytest.raises(CodecError, match="v must be 1"):
            decode(wire(sample | {"v": version}))


def test_a_meal_can_say_when_it_began_and_a_later_copy_is_still_the_same_message():
    late = wire(MEAL | {"ago_min": 30, "another": True})
    assert (meal_of(late).began_s, meal_of(late).another) == (NOW_S - 1800, True)
    assert decode_meal(late, NOW_S + 5) == meal_of(late)
    assert meal_of(wire(MEAL | {"began": NOW_S - 600})).began_s == NOW_S - 600
    for wrong in ({"ago_min": 241}, {"began": NOW_S + 61}, {"began": NOW_S, "ago_min": 0}, {"another": 1}):
        with pytest.raises(CodecError):
            meal_of(wire(MEAL | wrong))


def test_meals():
    assert meal_of(wire(MEAL)) == MealMessage("lunch-1", 50, NOW_S + 120)
    assert meal_of(encode_meal("a", NOW_S, None)) == MealMessage("a", None, NOW_S)
    assert meal_of(encode_meal("a", NOW_S + 300, 3.125)) == MealMessage("a", 3.125, NOW_S + 300)


@pytest.mark.parametrize(
    "change",
    [
        *(
            {"deadline": d}
            for d in (None, NOW_S - 1, NOW_S + 301, NOW_S * 1000, math.nan, "2027-01-15T08:02:00")
        ),
        *({"carbs_g": carbs} for carbs in ("14,5", "50", math.nan, math.inf, -1, True)),
        *({"id": name} for name in (None, "", 7, "a\nb", "\ud800", "a" * 65)),
        {"carbs": 10},
        {"dose_u": 10},
    ],
)
def test_a_wrong_meal_is_refused_whole(change):
    with pytest.raises(CodecError):
        meal_of(wire(MEAL | change))


def test_the_manuals_requests_are_what_we_send():
    assert json.loads(pump_codec.encode_read(READ["nonce"], 86400)) == READ
    approval = approval_for(5400, "123456", NOW_S, "lunch-1")
    assert json.loads(pump_codec.encode_command(COMMAND["nonce"], approval, STATE["token"], 2)) == COMMAND


def test_the_manuals_replies_are_read():
    assert result_of(wire(RESULT)) == result_of(wire(RESULT | {"detail": ""})) == BolusResult(Reply.ACCEPTED)
    assert state_of(wire(STATE)) == PumpState(
        time_s=NOW_S - 1,
        pump_id="123456",
        reservoir_mu=182_500,
        max_bolus_mu=15_000,
        steps=(StepBand(10_000, 50), StepBand(25_000, 100)),
        clock_error_s=2,
        boluses=(PumpBolus("417", NOW_S - 14400, 4000, 4000, 0, "breakfast-1"),),
        temp_basals=(TempBasal(NOW_S - 7200, NOW_S - 5400, 0),),
        scheduled_basal=(BasalRate(NOW_S - 86400, 0.9),),
        primes=(Dose(NOW_S - 50000, 12),),
        rewinds_s=(NOW_S - 50100,),
    )


@pytest.mark.parametrize("change", [{"id": "other"}, {"result": "not_sent"}, {"result": "ok"}])
def test_a_pump_cannot_claim_any_other_result(change):
    with pytest.raises(CodecError):
        result_of(wire(RESULT | change))


@pytest.mark.parametrize(
    "change",
    [{"steps": []}, {"steps": STATE["steps"][::-1]}, {"steps": [{"up_to_mu": 1, "step_mu": 0}]}]
    + [{key: None} for key in ("pump_id", "time", "token", "reservoir_mu", "suspended", "bolusing")],
)
def test_a_status_has_no_defaults(change):
    with pytest.raises(CodecError):
        state_of(wire(STATE | change))


@pytest.mark.parametrize(
    "change",
    [
        *({key: None} for key in ("boluses", "temp_basals", "scheduled_basal", "primes", "rewinds")),
        {"boluses": STATE["boluses"] * 2},
        {"boluses": [STATE["boluses"][0] | {"delivered_mu": -1}]},
        {"boluses": [STATE["boluses"][0] | {"delivered_mu": 4.0}]},
        {"boluses": [STATE["boluses"][0] | {"age_s": NOW_S}]},
        {"temp_basals": STATE["temp_basals"] * 2},
        {"temp_basals": [STATE["temp_basals"][0] | {"end_age_s": 9000}]},
        {"history_fault": "a page is damaged"},
    ],
)
def test_doubtful_history_is_never_taken_for_none(change):
    assert state_of(wire(STATE | change)).history_fault


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=4,
)


def damaged(data, value):
    """`value`, with one part at any depth replaced."""
    if not isinstance(value, dict | list) or data.draw(st.integers(0, 9)) == 9:
        return data.draw(JSON)
    key = data.draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    copy = value.copy()
    copy[key] = damaged(data, value[key])
    return copy


@pytest.mark.parametrize(("decode", "sample"), DECODERS)
@given(data=st.data())
def test_any_payload_gives_finite_values_or_a_codec_error(decode, sample, data):
    whole = wire(sample)
    at = data.draw(st.integers(0, len(whole)))
    for payload in (
        wire(damaged(data, sample)),
        whole[:at] + data.draw(st.binary(max_size=4)) + whole[at + 1 :],
    ):
        with suppress(CodecError):
            assert not re.search(r"[=(]-?(nan|inf)\b", repr(decode(payload)))


@pytest.mark.parametrize(
    "options",
    [
        {"can_withhold": True},
        {"can_withhold": "yes", "running_temp": None},
        {"can_withhold": True, "running_temp": {"left_s": 60}},
        {"battery_pct": "full", "battery_low": "no"},
    ],
)
def test_optional_keys_that_make_no_sense_count_as_absent(options):
    assert state_of(wire(STATE | options)) == state_of(wire(STATE))
