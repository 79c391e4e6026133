import pytest

from bolusd.daemon.loop.controller.views import View
from bolusd.daemon.notifier.lookout import Lookout
from tests.daemon.loop.rig import Rig


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path, extra='participant = "P07"\nunits = "mmol/L"', mg_dl=60)


def seen(lookout, status, now_s):
    return [(alarm.who, alarm.code) for alarm in lookout.see(status, now_s, "02:10")[0] if alarm.calls]


def test_a_low_outlasts_the_daemon(rig):
    lookout, low = Lookout(rig.settings, 0), ("P07", "low_glucose")
    assert seen(lookout, rig.status(), 0) == seen(lookout, None, 2) == [low]
    assert seen(lookout, None, 8) == [("P07", "daemon_down"), low]
    assert "was 3.3 mmol/L" in lookout.see(None, 9, "02:10")[1]["P07"]
    assert seen(lookout, rig.status(), 20) == [low]


def test_a_daemon_that_never_starts_is_told(rig):
    lookout = Lookout(rig.settings, 0)
    assert (seen(lookout, None, 30), seen(lookout, None, 60)) == ([], [("P07", "daemon_down")])


def test_a_hung_loop_is_told_within_two_minutes_though_status_is_served(rig):
    lookout, last_view, hung = Lookout(rig.settings, 0), View.of(rig.controller), ("P07", "daemon_hung")
    assert hung not in seen(lookout, last_view.status(rig.host.now_s() + 95), 95)
    assert hung in seen(lookout, last_view.status(rig.host.now_s() + 105), 105)
