from bolusd.safety import limits
from bolusd.safety.gate import Proposal, Rig, approve
from bolusd.safety.records import TempBasal
from tests.safety.cases import LIMITS, NOW, PUMP, REQUEST, judge, outcome, rigged, snapshot


def test_the_limits_that_the_daemon_applies_are_the_documented_ones():
    assert (limits.FORECAST_LOW_FROM_MIN, limits.OFFER_AGAIN_S) == (60, 7200)


def test_the_default_curve_peaks_at_75_minutes_and_lasts_6_hours():
    assert (LIMITS.insulin_peak_min, LIMITS.insulin_duration_h) == (75, 6)


def test_a_temp_basal_is_a_rate_unless_it_says_otherwise():
    assert not TempBasal(NOW, NOW + 60, 2).is_percent


def test_a_rig_with_only_a_pump_holds_nothing_back():
    assert outcome(judge(snapshot(rig=Rig(PUMP)))) == (6000, [])


def test_a_logged_approval_does_not_show_its_seal():
    _, approval = approve(Proposal("meal-1", NOW, 50, REQUEST, 6000), rigged(), LIMITS)
    assert "seal" not in repr(approval)
