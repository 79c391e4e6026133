import csv
import json
from pathlib import Path

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import read_history
from bolusd.hil.cli import main
from bolusd.hil.patients import uva_padova
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.own import read_people
from bolusd.hil.study.scenario import read_scenario

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
HEADER, ADULT = Path(uva_padova.__file__).with_suffix(".csv").read_text().splitlines()[:2]


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "own.csv").write_bytes(text.encode(encoding))
    return tmp_path / "own.csv"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("day,time,carbs_g,announced_g\n2,19:00,70,0\n1,07:30,50.5,\n", "utf-8"),
        ("Day;Time;Carbs (g);Announced g;\r\n1;07:30:00;50,5;;\r\n2;19:00:00;70;0;\r\n;;;;\r\n", "utf-8-sig"),
        ("My meals\n\ntime\tday\tcarbs_g\tannounced_g\n7:30 AM\t1.0\t50.5\n7:00 PM\t2\t70\t0\n", "utf-16"),
    ],
)
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    servings = [Serving(150, 50.5, 50.5), Serving(1440 + 840, 70, None)]
    assert read_scenario(written(tmp_path, text, encoding)) == servings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,carbs_g\n08:00,60\n25:00,60", "line 3: '25:00' for time"),
        ("time,carbs_g\n08:00,nan", "line 2: 'nan' for carbs_g"),
        ("time,carbs_g\n08:00,600", "line 2: carbs_g must be from 0 to 250"),
        ("time,carbs_g\n08:00,60,5", "line 2: the row has more cells"),
        ("time,carbs_g\n04:00,60", "line 2: the trial begins at 05:00"),
        ("day,time,carbs_g\n0,08:00,60", "line 2: day must be from 1"),
        ("day,time,carbs_g\n1.5,08:00,60", "line 2: day must be a whole number"),
        ("day,time,grams\n1,08:00,60", "line 1: the column carbs_g is missing"),
        ("time,carbs_g,anounced_g\n08:00,60,50", "line 1: .* may be meant for announced_g"),
        ("08:00,60", "line 1: a header"),
        ("time,carbs_g\n", "holds no meal"),
        ("", "is empty"),
    ],
)
def test_a_malformed_scenario_gets_its_line(tmp_path, text, message):
    with pytest.raises(BadInput, match=message):
        read_scenario(written(tmp_path, text))


def test_simglucoses_own_tables_give_the_built_in_patients(shared):
    folder = shared / "reference/simglucose"
    people = read_people([folder / "vpatient_params.csv", folder / "Quest.csv"])
    assert len(people) == 30
    for own in people:
        ours = uva_padova.person(own.name)
        assert (own.parameters, own.carb_ratio_g_per_u) == (ours.parameters, ours.carb_ratio_g_per_u)


def test_missing_ratios_are_found_by_test_meals(tmp_path):
    text = "\r\n".join(
        ",".join(line.split(",")[3:]) + f",{name}" for line, name in ((HEADER, "name"), (ADULT, "Ann"))
    )
    (ann,) = read_people([written(tmp_path, text.replace(",", ";").replace(".", ","), "utf-8-sig")])
    assert ann.parameters == uva_padova.person("adult#001").parameters
    assert 4 < ann.carb_ratio_g_per_u < 12
    assert 15 < ann.correction_mg_dl_per_u < 40


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("102.32", "heavy", "line 2: .* for BW"),
        ("102.32", "0", "line 2: BW must be from"),
        ("1.9152", "", "line 2: .* for Vg"),
        ("1.9152", "19.152", "line 2: fasting on the basal rate"),
        (",u2ss", ",u2", "line 2: adult#001 has no u2ss"),
        ("adult#001", "../x", "line 2: Name must be"),
        ("Name", "Who", "line 1: the column Name is missing"),
        (ADULT, f"{ADULT}\n{ADULT}", "line 3: adult#001 stands twice"),
    ],
    ids=range(8),
)
def test_a_malformed_patient_gets_its_line(tmp_path, old, new, message):
    with pytest.raises(BadInput, match=message):
        read_people([written(tmp_path, f"{HEADER}\n{ADULT}\n".replace(old, new))])


def test_own_patients_eat_own_meals_and_the_traces_hold_the_figures(tmp_path, capsys):
    patients = written(tmp_path, f"{HEADER}\n{ADULT.replace('adult#001', 'Ann')}\n")
    words = ["study", "--seeds=1", "--workers=1", "--json", f"--traces={tmp_path / 'traces'}"]
    assert main([*words, f"--patients={patients}", f"--scenario={EXAMPLES / 'meals.csv'}"]) == 0
    (protocol,) = json.loads(capsys.readouterr().out)["protocols"].values()
    for arm, figures in protocol["people"]["Ann"].items():
        path = tmp_path / "traces" / "scenario" / arm / "Ann-1000.csv"
        rows = list(csv.DictReader(path.read_text().splitlines()))

        def column(name, rows=rows):
            return {row["time"][11:16]: float(row[name]) for row in rows if row[name]}

        assert column("eaten_g") == {"07:30": 50, "12:30": 80, "16:00": 20, "19:00": 70}
        assert column("carbs_g") == {"07:30": 50, "12:30": 60, "19:00": 70}
        assert list(column("bolus_u")) == ["07:30", "12:30", "19:25"]
        assert sum(column("bolus_u").values()) == pytest.approx(figures["bolus_u_per_day"])
        assert sum(column("true_glucose_mg_dl").values()) / 288 == pytest.approx(
            figures["mean_mg_dl"], abs=0.05
        )
        assert len(read_history(path).readings) == 288
