import fcntl
from contextlib import ExitStack, closing

import pytest

from bolusd.daemon.dosing.model import METHODS, load_model
from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import load_settings
from bolusd.drivers.clock import SystemClock
from bolusd.drivers.dexcom.cgm import BAUD, DexcomCgm
from bolusd.drivers.serial_link import SerialLink
from bolusd.hil.bench import folder as files
from bolusd.hil.bench.stands import FAULTS, SerialStand
from bolusd.hil.bench.wearer import Wearer, fasting_adult
from bolusd.hil.cli import main
from bolusd.hil.clock import VirtualClock
from bolusd.safety.glucose import read_trace
from bolusd.safety.limits import Limits
from tests.hil.bench.processes import daemon, delivered_u, devices, status, stop

NOW_S = 1_800_000_000


@pytest.fixture
def clock():
    return VirtualClock(NOW_S)


@pytest.fixture
def wearer(clock):
    return Wearer(fasting_adult(NOW_S), clock)


def live(wearer, clock, minutes):
    for _ in range(minutes):
        clock.advance(60)
        wearer.live()


def test_the_fasting_adult_stays_in_range_steady_and_unflagged(wearer, clock):
    for _ in range(24):
        trace = read_trace(wearer.patient.readings, clock.now_s(), Limits(15, 20))
        assert 100 < trace.newest.mg_dl < 160
        assert abs(trace.trend_mg_dl_per_min) < 1
        assert trace.doubts == trace.refusals == ()
        live(wearer, clock, 5)


def test_the_pumps_insulin_reaches_the_patient(wearer, clock):
    before_mg_dl = wearer.patient.glucose_mg_dl
    wearer.pump.bolus(5000)
    live(wearer, clock, 180)
    assert wearer.patient.glucose_mg_dl < before_mg_dl - 20


def test_a_relative_deep_folder_with_an_odd_name_works(tmp_path):
    relative = "/".join(["deep" * 10] * 4) + '/é "\\#'
    config = tmp_path / relative / "bolusd.toml"
    with devices(relative, cwd=tmp_path) as bench, daemon(config):
        assert status(config)["can_dose"]
        assert delivered_u(config.parent) == []
        assert stop(bench) == 0
    settings = load_settings(config)
    model = load_model(settings.model)
    assert (settings.mode, model.name, model.validation.failed) == ("confirm", METHODS[0], False)


def test_an_earlier_runs_records_are_set_aside(tmp_path, wearer):
    for number in (1, 2):
        files.note_delivery(tmp_path, wearer.pump.boluses()[0])
        (tmp_path / "journal.sqlite").write_text("kept")
        files.begin(tmp_path, wearer)
        assert delivered_u(tmp_path) == []
        assert len(delivered_u(tmp_path / f"earlier-{number}")) == 1
        assert (tmp_path / f"earlier-{number}" / "journal.sqlite").read_text() == "kept"


def test_under_a_running_daemon_the_new_pump_remembers_the_doses(tmp_path, wearer, clock):
    files.note_delivery(tmp_path, Wearer(fasting_adult(NOW_S), clock).pump.bolus(4200))
    with (tmp_path / "journal.sqlite.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        files.begin(tmp_path, wearer)
    assert delivered_u(tmp_path) == [4.2]
    assert (wearer.pump.boluses()[-1].time_s, wearer.pump.boluses()[-1].delivered_mu) == (NOW_S, 4200)


def test_a_folder_has_one_bench_and_a_real_rigs_folder_has_none(tmp_path):
    with files.claimed(tmp_path / "bench"), pytest.raises(BadInput, match="another bench"):
        files.claimed(tmp_path / "bench").__enter__()
    (tmp_path / "bolusd.toml").write_text("mine")
    with pytest.raises(BadInput, match="not the bench's"):
        files.claimed(tmp_path).__enter__()
    with pytest.raises(BadInput, match="cannot use"):
        files.claimed(tmp_path / "bolusd.toml").__enter__()


def test_the_patient_eats_what_is_asked_once(tmp_path):
    (tmp_path / "eaten.txt").write_text("60\r\nnan\n900\n15\n")
    assert files.take_meals(tmp_path) == [60, 15]
    assert files.take_meals(tmp_path) == []


def test_a_cgm_fault_armed_again_and_again_does_not_pile_up(tmp_path, wearer, clock):
    with ExitStack() as stack:
        stand = SerialStand(stack, tmp_path, wearer.pump, clock, speed=1000)
        stand.show(wearer.live())
        for _ in range(10):
            stand.arm("cgm-error-status")
        cgm = stack.enter_context(closing(DexcomCgm(SerialLink(str(tmp_path / "cgm"), BAUD), clock)))
        assert cgm.read(NOW_S - 60)[-1].mg_dl == wearer.patient.readings[-1].mg_dl


def test_a_port_that_is_absent_is_bad_input(tmp_path, wearer):
    with ExitStack() as stack, pytest.raises(BadInput, match="absent: no such device"):
        SerialStand(stack, tmp_path, wearer.pump, SystemClock(), pump_port=str(tmp_path / "absent"))
    assert not (tmp_path / "cgm").is_symlink()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fault nonsense", "no fault 'nonsense'"),
        ("--transport mqtt --fault cgm-late", "no fault 'cgm-late'"),
        ("--transport mqtt --cgm-port x", "needs --transport serial"),
        ("--broker 127.0.0.1:1", "needs --transport mqtt"),
        ("--transport mqtt --broker 127.0.0.1", "HOST:PORT"),
        ("--transport mqtt --broker 127.0.0.1:70000", "port must be"),
        ("--transport mqtt --broker 127.0.0.1:1 --credentials absent", "rig1-cgm.password"),
        ("--transport mqtt --rig rig2", "go with --broker"),
    ],
)
def test_bad_flags_get_one_message_and_write_nothing(tmp_path, capsys, flags, message):
    assert main(["devices", "--dir", str(tmp_path / "bench"), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "bench").exists()


def test_the_help_lists_every_fault(capsys):
    with pytest.raises(SystemExit):
        main(["devices", "--help"])
    assert {*FAULTS["serial"], *FAULTS["mqtt"]} <= set(capsys.readouterr().out.replace(",", " ").split())
