import pytest

from bolusd.hil.bench.wearer import fasting
from bolusd.hil.cli import main
from bolusd.hil.cli.devices import STARTS_MG_DL
from bolusd.hil.patients import hovorka
from bolusd.hil.patients.uva_padova import person

NOW_S = 1_800_000_000


@pytest.mark.parametrize("who", [person("child#004"), hovorka.people()[0]], ids=lambda who: who.name)
@pytest.mark.parametrize(("start", "least", "most"), [("low", 40, 69), ("high", 251, 400)])
def test_a_patient_starts_low_or_high_and_stays_there_for_the_rehearsal(who, start, least, most):
    patient = fasting(who, NOW_S, STARTS_MG_DL[start])
    patient.advance_to(NOW_S + 900)
    assert all(least <= reading.mg_dl <= most for reading in patient.readings[-4:])
    patient.advance_to(NOW_S + 8 * 3600)
    assert 70 < patient.glucose_mg_dl < 250


def test_an_unknown_patient_is_refused_before_anything_is_written(tmp_path, capsys):
    assert main(["devices", "--dir", str(tmp_path / "bench"), "--patient", "adult#011"]) == 2
    assert "adult#011" in capsys.readouterr().err
    assert not (tmp_path / "bench").exists()
