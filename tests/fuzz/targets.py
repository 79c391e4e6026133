"""Every parser of ours, with valid inputs to start from. Checksums are mended, so that changes get past them."""

import io
import json
import socket
import struct
import zipfile
from binascii import crc_hqx
from contextlib import ExitStack, closing, suppress
from functools import partial
from types import SimpleNamespace

from bolusd.daemon.dosing import model
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import read_history, write_history
from bolusd.daemon.loop.journal.entries import Attempt
from bolusd.daemon.loop.journal.store import Journal, JournalError
from bolusd.daemon.loop.process import socket_server
from bolusd.daemon.loop.state.recorder import restore
from bolusd.daemon.settings import load_settings
from bolusd.daemon.web.users import read_users
from bolusd.drivers.device import CodecError
from bolusd.drivers.dexcom import codec as dexcom
from bolusd.drivers.medtronic import history, messages, packets, rfspy, therapy, timeline
from bolusd.drivers.mqtt import cgm_codec, meal_codec, pump_codec
from bolusd.drivers.mqtt.fields import encode
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.dexcom import DexcomReceiver
from bolusd.hil.devices.medtronic_history import HistoryWriter, sealed
from bolusd.hil.devices.mqtt_history import History
from bolusd.hil.devices.pump import Alarm, VirtualPump
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.virtual import VirtualBench
from tests.daemon.dosing.examples import trained
from tests.daemon.history.support import EXPORTS, FIXTURES, imported

NAMED_ERRORS = (CodecError, BadInput, JournalError)
NOW_S = 1_772_442_000
MODELS = (messages.Model(522), messages.Model(523))


def dexcom_replies(_folder):
    def parse(data):
        with suppress(CodecError):
            dexcom.decode_reply(data)
        payload = dexcom.decode_reply(_with_crc(struct.pack("<BHB", 1, len(data) % 60_000 + 6, 1) + data))
        dexcom.decode_attributes(payload)
        (dexcom.decode_system_time if len(data) < 6 else dexcom.decode_page_range)(payload)

    return parse, [bytes(4), struct.pack("<II", 3, 9), _ask(DexcomReceiver(VirtualClock(NOW_S)), 0x0B)]


def dexcom_pages(_folder):
    def parse(data):
        with suppress(CodecError):
            dexcom.decode_page(data)
        data = data.ljust(528, b"\xff")
        size = {0: 500, 3: 20}.get(data[8]) or {4: 23, 5: 25}.get(data[9], 13)
        records = b"".join(_with_crc(data[at : at + size - 2]) for at in range(28, 528, size))
        page = dexcom.decode_page((_with_crc(data[:26]) + records).ljust(528)[:528])
        {0: dexcom.decode_manufacturing, 3: dexcom.decode_sensor}.get(data[8], dexcom.decode_glucose)(page)

    seeds = []
    for revision in (2, 4, 5):
        receiver = DexcomReceiver(VirtualClock(NOW_S), revision)
        for age in range(10, 0, -1):
            receiver.record(NOW_S - 300 * age, 100 + age)
        seeds += [_ask(receiver, 0x11, kind, 0, 1) for kind in (0, 4)]
    return parse, [*seeds, seeds[1][:8] + b"\x03" + seeds[1][9:]]


def medtronic_packets(_folder):
    def parse(data):
        for decode in (rfspy.decode_heard, rfspy.decode_firmware, packets.decode_packet):
            with suppress(CodecError):
                decode(data)
        packets.decode_packet(packets.encode_4b6b(data[:200] + bytes([packets.crc8(data[:200])])))

    coded = packets.encode_packet(packets.Packet("123456", 0x06))
    return parse, [coded, b"\x28\x01" + coded, packets.decode_4b6b(coded)[:-1], b"subg_rfspy 0.9\x00"]


def medtronic_messages(_folder):
    plain = (
        messages.decode_clock,
        messages.decode_status,
        messages.decode_battery,
        messages.decode_temp_basal,
    )
    by_model = (messages.decode_reservoir_mu, messages.decode_settings)
    decoders = [*plain, *(partial(decode, model=model) for decode in by_model for model in MODELS)]

    def parse(data):
        for body in (data, data.ljust(65, b"\0")[:65]):
            for decode in decoders:
                with suppress(CodecError):
                    decode(body)
        messages.decode_model(body)

    clock = struct.pack(">4BH2B", 7, 12, 0, 0, 2026, 3, 2)
    return parse, [b"\x09\x03523", clock, b"\x03\x03\x00\x00", b"\x19" + bytes(range(25)), b"\x06" + bytes(6)]


def medtronic_history(_folder):
    def parse(data):
        for pump_model in MODELS:
            page = history.decode_page(sealed(data[: history.PAGE_BYTES]), pump_model)
            entries = timeline.lay_out([page], pump_model, NOW_S + 9000, NOW_S + 9000).entries
            therapy.boluses(entries, pump_model, 0)
            therapy.temp_basals(entries, 0, NOW_S + 9000)
            therapy.standing_alarm(entries)
            for read in (therapy.scheduled_basal, therapy.primes, therapy.rewinds_s):
                read(entries, 0)

    return parse, [HistoryWriter(_busy_pump(), pump_model).pages()[0] for pump_model in MODELS]


def mqtt_nightscout(_folder):
    entry = {"type": "sgv", "date": NOW_S * 1000, "sgv": 120, "units": "mg/dl", "noise": 1}
    undated = {"sgv": "LOW", "dateString": "2026-03-02T09:00:00.000Z"}
    return cgm_codec.decode_nightscout, [json.dumps(seed).encode() for seed in (entry, [entry, undated])]


def mqtt_gluco_hub(_folder):
    return cgm_codec.decode_gluco_hub, [encode(ts=NOW_S * 1000, mgdl=120.0, mmol=6.7, patient="p1")]


def mqtt_meals(_folder):
    seeds = [encode(id="lunch", deadline=at, carbs_g=50) for at in (NOW_S + 60, "2026-03-02T10:01:00+01:00")]
    return partial(meal_codec.decode_meal, now_s=NOW_S), seeds


def mqtt_pump(_folder):
    def parse(data):
        reply = pump_codec.decode_reply(data)[1]
        with suppress(CodecError):
            pump_codec.decode_result(reply, "1")
        pump_codec.decode_state(reply, NOW_S, NOW_S + 1)

    records = History(pump := _busy_pump())
    records.catch_up(now_s := pump.status().time_s)
    state = encode(
        **{"nonce": "n", "pump_id": "p", "time": NOW_S, "token": "t", "alarm": None, "history_fault": None},
        **{"reservoir_mu": 9000, "max_bolus_mu": 9000, "steps": [{"up_to_mu": 25_000, "step_mu": 100}]},
        **{"suspended": False, "bolusing": False, **records.records(now_s, NOW_S)},
    )
    return parse, [state, encode(nonce="n", id="1", result="refused", detail="busy")]


def history_file(folder):
    return _from_file(folder / "history.csv", read_history), [(FIXTURES / "history-v1.csv").read_bytes()]


def exports(folder):
    def parse(path):
        write_history(imported(path).history, folder / "imported.csv")

    return _from_file(folder / "export", parse), [path.read_bytes() for path in _export_files(EXPORTS)]


def zipped_exports(folder):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for path in _export_files(EXPORTS / "glooko"):
            archive.writestr(zipfile.ZipInfo(path.name), path.read_bytes(), zipfile.ZIP_DEFLATED)
    return _from_file(folder / "export.zip", imported), [data.getvalue()]


def settings(folder):
    more = 'relearning = { at = "03:00" }\nmeals = [{ name = "lunch", at = "12:30", carbs_g = 50 }]\n'
    seeds = [
        Setup(carb_ratio_g_per_u={"00:00": 12, "06:00": 9}).settings_text(None) + more,
        Setup("mqtt").settings_text(BrokerSettings("127.0.0.1", "rig1", 1883, "me", folder / "password")),
    ]
    return _from_file(folder / "bolusd.toml", load_settings), [seed.encode() for seed in seeds]


def model_file(folder):
    def parse(path):
        with suppress(ValueError, TypeError, LookupError, RecursionError):
            whole = json.loads(path.read_bytes())
            path.write_text(json.dumps({**whole, "sha256": model._checksum(whole["model"])}))
        model.load_model(path)

    return _from_file(folder / "model.json", parse), [trained(name).text.encode() for name in model.METHODS]


def journal_file(folder):
    """A journal that opens must also have lost nothing."""

    def contents():
        with closing(Journal(path)) as journal:
            return restore(journal), journal.latest(Attempt, "lunch")

    def parse(data):
        path.write_bytes(data.ljust(len(whole), b"\0")[: len(whole)])
        assert contents() == undamaged

    with ExitStack() as stack:
        bench = VirtualBench(stack, folder, Setup())
        bench.dose(50, "lunch")
        bench.wait(5)
    whole = (path := bench.settings.journal).read_bytes()
    undamaged = contents()
    return parse, [whole]


def web_users(folder):
    return _from_file(folder / "users.json", read_users), [(FIXTURES / "web-users-1.json").read_bytes()]


def control_requests(_folder):
    def parse(data):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            ours.sendall(data[: 2 * socket_server.MAX_REQUEST_BYTES] + b"\n")
            socket_server._Handler(theirs, None, SimpleNamespace(answer=lambda request: {}))
            if "error" in (reply := json.loads(ours.makefile().readline())):
                raise BadInput(reply["error"])

    request = {
        "command": "meal",
        "id": "lunch",
        "carbs_g": 50,
        "insulin_u": 1.5,
        "note": "n",
        "deadline_s": NOW_S,
    }
    return parse, [json.dumps(request).encode()]


TARGETS = {
    target.__name__: target
    for target in (
        *(dexcom_replies, dexcom_pages, medtronic_packets, medtronic_messages, medtronic_history),
        *(mqtt_nightscout, mqtt_gluco_hub, mqtt_meals, mqtt_pump),
        *(history_file, exports, zipped_exports, settings, model_file, journal_file),
        *(web_users, control_requests),
    )
}


def _with_crc(data):
    return data + struct.pack("<H", crc_hqx(data, 0))


def _ask(receiver, command, *arguments):
    (burst,) = receiver.receive(dexcom.encode_request(dexcom.Command(command), *arguments))
    return dexcom.decode_reply(burst.data)


def _busy_pump():
    pump = VirtualPump(clock := VirtualClock(NOW_S))
    for action in (
        *(
            partial(pump.bolus, 2000),
            partial(pump.bolus, 3000, duration_s=1800),
            partial(pump.shift_clock, -90),
        ),
        *(
            partial(pump.set_temp_basal, 2, 1800),
            pump.suspend,
            pump.resume,
            pump.rewind,
            partial(pump.prime, 900),
        ),
        *(partial(pump.raise_alarm, Alarm.OCCLUSION), pump.clear_alarm, partial(pump.bolus, 1000)),
    ):
        action()
        clock.advance(600)
    return pump


def _export_files(folder):
    return sorted(path for path in folder.rglob("*") if path.suffix in (".csv", ".json"))


def _from_file(path, read):
    def parse(data):
        path.write_bytes(data)
        read(path)

    return parse
