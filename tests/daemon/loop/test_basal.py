from dataclasses import replace
from statistics import median

import pytest

from bolusd.daemon.loop.controller.basal import Basal
from bolusd.safety.records import BasalRate
from tests.daemon.loop.rig import Rig


@pytest.mark.parametrize("rates", [[0.7], [1.1, 0.7], [1.1, 0.35, 0.7], [2.0, 0.1, 1.15, 0.7]])
def test_without_a_schedule_the_pumps_median_rate_stands_in(tmp_path, rates):
    rig = Rig(tmp_path)
    own = tuple(BasalRate(3600 * hour, rate) for hour, rate in enumerate(rates))
    pump = replace(rig.controller.monitor.pump_state, scheduled_basal=own)
    basal = Basal.of(replace(rig.settings, basal_u_per_h=None), pump, 0, 86400)
    assert basal.schedule == (BasalRate(0, median(rates)),)
