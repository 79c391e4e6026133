"""Each fixture holds its source's traps: what must be read, and what only looks like it."""

import re

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.events import NO_AMOUNT
from bolusd.daemon.history.summary import summarise
from tests.daemon.history.support import EXPORTS, at, edited, events, glooko_cgm, imported, save

PUMP_BASAL = "06:00=0.8 10:00=0.4 11:00=0.8 15:00=0 15:20=0.8"
SPAN_BASAL = "06:00=0.8 15:00=0 15:20=0.8 00:00=0.8"
EXPECTED = {
    "clarity.csv": ("07:55=108 13:05=401 23:10=39", "08:00=5.5", "08:00=50", None),
    "libreview.csv": ("00:10=99.1 07:55=108.1 12:05=187.4", "08:00=5.5", "08:00=50", None),
    "carelink.csv": ("07:55=108 13:05=187", "08:00=5.5 19:00=2 19:00=2", "08:00=50 16:00=15", PUMP_BASAL),
    "carelink-old.csv": ("07:55=108", "08:00=5.5", "08:00=50", PUMP_BASAL),
    "glooko": (
        "07:55=108.1 13:05=401 23:10=39",
        "08:00=5.5 13:10=3 19:00=4",
        "08:00=50 16:00=15 19:00=20 19:00=20",
        SPAN_BASAL,
    ),
    "tandem": (
        "07:55=108 13:05=187",
        "08:00=5.5 19:00=4",
        "08:00=50 19:00=40",
        "18:45=0.6 18:50=0 18:55=1.2 19:00=0.6",
    ),
    "tconnect.csv": ("07:55=108 13:05=187", "08:00=5.5 19:00=4", "08:00=50 19:00=40", None),
    "tidepool.json": ("07:55=108 13:05=401", "08:00=5.5 19:00=4", "08:00=50 16:00=15", SPAN_BASAL),
    "nightscout": (
        "07:55=108 13:05=401",
        "08:00=5.5 13:10=0.3 13:13=0.3 19:00=1.5 22:00=2",
        "08:00=50",
        "08:00=0.8 10:00=1.6 10:30=0.4 11:00=0.8 12:00=1 15:00=0 15:20=1 19:00=3 20:00=1",
    ),
}
BOLUS_FILE = "glooko/Insulin data/bolus_data_1.csv"


@pytest.mark.parametrize("name", EXPECTED)
def test_what_each_source_yields(name):
    found = events(EXPORTS / name)
    assert tuple(map(found.get, ("glucose", "bolus", "carbs", "basal"))) == EXPECTED[name]


@pytest.mark.parametrize("name", ["nightscout", "tidepool.json"])
def test_json_sources_know_local_time_without_a_zone(name):
    assert events(EXPORTS / name, zone=None) == events(EXPORTS / name)


TRANSLATED = {
    "clarity German": (
        "clarity.csv",
        "Index,Zeitstempel (JJJJ-MM-TTThh:mm:ss),Ereignisart,Ereignis-Unterart,Patienten-Info,Geräteinfo,"
        "Quelle,Glukosewert (mg/dL),Insulinwert (E),Kohlenh.-Wert (Gramm),Dauer,Änderung (mg/dL/min),"
        "Transmitterzeit,Transmitter-ID",
        {"Low": "Niedrig", "High": "Hoch", "Long-Acting": "Lang wirkend", "Fast-Acting": "Schnell wirkend"},
    ),
    "clarity Spanish": (
        "clarity.csv",
        "Índice,Marca temporal (AAAA-MM-DDThh:mm:ss),Tipo de evento,Subtipo,Paciente,Dispositivo,Origen,"
        "Nivel de glucosa (mg/dl),Insulina (u),Carbohidratos (gramos),Duración,Cambio (mg/dl/min),Hora,ID",
        {"EGV": "Niveles estimados de glucosa", "Low": "Nivel bajo", "Long-Acting": "Acción prolongada"},
    ),
    "clarity French, with an unknown word for a reading": (
        "clarity.csv",
        "Indice,Horodatage,Type,Sous-type,Patient,Appareil,Source,Valeur du glucose (mg/dL),Insuline (u),"
        "Glucides (grammes),Durée,Variation (mg/dL/min),Temps,Émetteur",
        {"EGV": "Glucose", "Calibration": "Lecteur", "High": "Élevé", "Fast-Acting": "Action rapide"},
    ),
    "libreview French": (
        "libreview.csv",
        "Appareil,Numéro de série,Horodatage de l'appareil,Type d'enregistrement,Historique de la glycémie "
        "mmol/L,Numérisation de la glycémie mmol/L,Insuline à action rapide sans valeur numérique,Insuline à "
        "action rapide (unités),Alimentation,Glucides (grammes),Glucides (portions),Insuline à action longue "
        "sans valeur numérique,Insuline à action longue (unités),Remarques,Bandelette mmol/L,Cétone mmol/L,a,b,c",
        {},
    ),
    "libreview Dutch, with more columns": (
        "libreview.csv",
        "Apparaat,Serienummer,Tijdstempel,Gegevenstype,Historische glucose mmol/l,Scan mmol/l,a,Snel,b,KH,"
        "Porties,c,Lang,Notities,Strip mmol/l,Keton mmol/l,d,e,f,Keton 2 mmol/l,Keton 3 mmol/l",
        {},
    ),
    "glooko German": (
        BOLUS_FILE,
        "Zeitstempel,Insulin-Typ,Blutzuckereingabe (mg/dl),Kohlenhydrataufnahme (g),Kohlenhydratverhältnis,"
        "Abgegebenes Insulin (E),Anfängliche Abgabe (E),Verzögerte Abgabe (E),Seriennummer",
        {"2026-03-14 ": "14.03.2026 ", "5.5": '"5,5"', "Extended": "Verlängert"},
    ),
    "glooko Spanish": (
        BOLUS_FILE,
        "Marca de tiempo,Tipo,Glucemia (mg/dl),Carbohidratos (g),Ratio,Insulina (U),Inicial,Extendida,Serie",
        {"Date Range": "Intervalo de fechas", "Extended": "Prolongado"},
    ),
    "old carelink Danish": (
        "carelink-old.csv",
        ",".join(
            {23: "Kulhydrat (gram)", 30: "Sensorglukose (mg/dl)"}.get(n, f"Felt {n}") for n in range(39)
        ),
        {"Percent,01": "Procent,01", '"ENABLE': '"STATE', "Suspended": "Afbrudt", "Resumed": "Genoptaget"},
    ),
}


@pytest.mark.parametrize("case", TRANSLATED)
def test_translations(tmp_path, case):
    fixture, header, words = TRANSLATED[case]
    english = re.search(r"(?m)^(Index|Device|Timestamp),.*", (EXPORTS / fixture).read_text())[0]
    path = edited(tmp_path, fixture, (english, header), *words.items())
    path.write_bytes(path.read_text().encode("cp1252"))
    assert events(path) == events(EXPORTS / fixture)


@pytest.mark.parametrize(
    ("fixture", "change", "carbs"),
    [
        ("carelink.csv", ("(grams)", "(exchanges)"), "08:00=600 16:00=180"),
        ("libreview.csv", (",50,,", ",,2.5,"), "08:00=30"),
        (BOLUS_FILE, ("Input (g)", "Input (exchanges)"), "08:00=600"),
        (
            "tidepool.json",
            ('"carbInput": 50', '"carbInput": 3, "carbUnits": "exchanges"'),
            "08:00=36 16:00=15",
        ),
    ],
)
def test_exchanges_need_their_size(tmp_path, fixture, change, carbs):
    path = edited(tmp_path, fixture, change)
    with pytest.raises(BadInput, match=r"line \d+: .*--exchange-grams"):
        imported(path)
    assert events(path, flags=["--exchange-grams", "12"])["carbs"] == carbs


@pytest.mark.parametrize(
    ("fixture", "change", "cause"),
    [
        ("clarity.csv", ("Long-Acting", "Dlouhodobý"), "line 9: cannot tell if this insulin is rapid"),
        ("clarity.csv", ("5.50", "5,50"), "line 10: .*decimal comma"),
        ("libreview.csv", ("10.4", "10,4"), "line 5: .*decimal comma"),
        ("libreview.csv", (",4,,,,5.5", ",4,,,,5,5"), "line 8: .*decimal comma"),
        ("glooko/cgm_data_1.csv", ("6.0", "6,0"), "line 5: .*decimal comma"),
        ("glooko/cgm_data_1.csv", ("2026-03-14 07:55", "46095.33"), "line 5: .*spreadsheet's day number"),
        ("glooko/cgm_data_1.csv", ("6.0", "06. Mai"), "line 5: .*not a finite number; .* made it a date"),
        ("carelink.csv", ("2026/03/14;13:05:00", ";"), "time is missing"),
        ("carelink-old.csv", ("RATE=0.8", "x"), "line 10: .*does not give its RATE"),
        ("tconnect.csv", ("SerialNumber,Description", "SerialNumber,Kind"), "line 7: .*lacks Description"),
        ("tidepool.json", ('"normal": 1.5', '"normal": -1.5'), "line 10: in record 9, .*negative"),
        ("tidepool.json", (', "units": "mg/dL"', ""), "line 4: .*--glucose-unit"),
        ("tidepool.json", ("}\n]", "},"), "cut short"),
        ("nightscout/treatments.json", ('"5.5"', "true"), "line 14: .*not a finite number"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, fixture, change, cause):
    with pytest.raises(BadInput, match=cause):
        imported(edited(tmp_path, fixture, change))


def test_a_glooko_bolus_table_that_lost_a_column_is_not_taken_for_food(tmp_path):
    path = edited(tmp_path, BOLUS_FILE, ("Insulin Type,", ""), ("Normal,", ""), ("Extended,", ""))
    assert events(path) == events(EXPORTS / BOLUS_FILE)


def test_someone_elses_table_with_a_cgm_column_is_not_half_read(tmp_path):
    with pytest.raises(BadInput, match="neither a history nor an export"):
        imported(save(tmp_path, "timestamp,cgm,bolus,carbs\n2026-03-14 08:00,100,5,50\n"))


def test_glooko_markers_in_mg_dl(tmp_path):
    rows = [("2026-03-14 08:00", 1), ("2026-03-14 08:05", 111.1), ("2026-03-14 08:10", 2001)]
    assert events(glooko_cgm(tmp_path, rows))["glucose"] == "08:00=39 08:05=111.1 08:10=401"


@pytest.mark.parametrize(
    ("heading", "value", "flag", "mg_dl"),
    [("mg/dl", 6.5, "mmol/L", 117.1), ("mmol/l", 99, "mg/dL", 99), ("?", 30, "mg/dL", 30)],
)
def test_a_unit_in_doubt_needs_the_flag(tmp_path, heading, value, flag, mg_dl):
    rows = "".join(f"EGV,2026-03-14T{hour:02}:00:00,{value}\n" for hour in range(12))
    path = save(tmp_path, f"Description,EventDateTime,Readings ({heading})\n{rows}")
    with pytest.raises(BadInput, match="--glucose-unit"):
        imported(path)
    assert {r.mg_dl for r in imported(path, flags=["--glucose-unit", flag]).history.readings} == {mg_dl}


def carelink(tmp_path, columns, *rows):
    body = "".join(f"2026/03/14;{row}\n" for row in rows)
    return save(tmp_path, f"Date;Time;Bolus Volume Delivered (U);{columns}\n{body}")


def test_markers_of_unstated_kind_divide_at_the_limit(tmp_path):
    path = carelink(tmp_path, "Event Marker", "08:00;;Insulin: 19,50", "22:00;;Insulin: 20,00")
    assert events(path) == {"bolus": "08:00=19.5"}
    assert events(path, flags=["--long-acting-from", "19.5"]) == {}


def test_automatic_micro_boluses_are_basal_and_their_daily_total_is_nothing(tmp_path):
    rows = ["00:00;20,5;CLOSED_LOOP_AUTO_INSULIN", "08:00;0,1;CLOSED_LOOP_MICRO_BOLUS"]
    found = events(carelink(tmp_path, "Bolus Source", *rows, "08:02;0,4;CLOSED_LOOP_AUTO_BOLUS"))
    assert found == {"bolus": "08:02=0.4", "basal": "08:00=1.2 08:05=1.2"}


def test_a_percentage_that_the_logged_rate_includes_is_not_applied_again(tmp_path):
    columns = "Basal Rate (U/h);Temp Basal Amount;Temp Basal Type;Temp Basal Duration (h:mm:ss)"
    path = carelink(tmp_path, columns, "06:00;;1", "08:00;;;50;Percent;1:00:00", "08:00;;0,5", "09:00;;1")
    assert events(path)["basal"] == "06:00=1 08:00=0.5 09:00=1"


def test_a_gap_in_basal_does_not_prolong_a_suspension(tmp_path):
    fixture = "glooko/Insulin data/basal_data_1.csv"
    result = edited(tmp_path, fixture, ("15:20,Scheduled,520", "18:00,Scheduled,360"))
    assert events(result)["basal"] == "06:00=0.8 15:00=0 15:20=0.8 18:00=0.8 00:00=0.8"


def test_tidepool_durations_in_minutes(tmp_path):
    path = edited(tmp_path, "tidepool.json", ("32400000", "540"), ("31200000", "520"), ("1200000", "20"))
    assert events(path)["basal"] == SPAN_BASAL


def test_without_a_profile_sparse_temporary_rates_go_and_extended_insulin_stays():
    found = events(EXPORTS / "nightscout/treatments.json")
    assert "basal" not in found
    assert "19:00=1.5 19:00=2" in found["bolus"]


def test_a_temporary_profile_switch_scales_the_schedule_and_ends(tmp_path):
    switch = {"eventType": "Profile Switch", "profile": "Ill", "percentage": 150, "duration": 60}
    meals = [{"created_at": f"2026-03-14T{hour}:00:00Z", "carbs": 10} for hour in (13, 17)]
    path = save(tmp_path, [{**switch, "created_at": "2026-03-14T14:00:00Z"}, *meals])
    assert events(path, EXPORTS / "nightscout/profile.json")["basal"] == "14:00=1 15:00=3 16:00=1"


@pytest.mark.parametrize(
    "fields",
    [
        {"notes": "Tresiba"},
        {"notes": "Basal"},
        {"insulinType": "long"},
        {"eventType": "Basal Insulin"},
        {"type": "Priming."},
    ],
)
def test_other_ways_in_which_nightscout_marks_what_is_no_bolus(tmp_path, fields):
    bolus = {"created_at": "2026-03-14T07:00:00Z", "insulin": 4, "notes": "before a long walk"}
    path = save(tmp_path, [bolus, {**bolus, "insulin": 12, **fields}])
    assert events(path) == {"bolus": "08:00=4"}


@pytest.mark.parametrize(
    "text",
    [
        '{"sgv": 108, "date": {"$numberLong": "1773471300000"}}\n{"mbg": 90, "date": 1773471400000}\n',
        '{"status": 200, "result": [{"sgv": 108, "date": 1773471300000}]}',
        '[][{"SGV": 108, "Date": NaN, "dateString": "2026-03-14T07:55:00"}]',
        '[{"sgv": 108, "date": 1773471300, "notes": "' + "x" * 600_000 + '"}]',
    ],
    ids=["database dump", "third API", "joined pages", "record longer than a chunk"],
)
def test_other_shapes_of_json(tmp_path, text):
    assert events(save(tmp_path, text)) == {"glucose": "07:55=108"}


def test_an_uploaders_broken_readings_are_counted_and_left_out(tmp_path):
    entries = [
        {"sgv": 108, "date": 1773471300000},
        {"sgv": -1, "date": 1773471600000},
        {"sgv": 99, "date": 0},
    ]
    result = imported(save(tmp_path, entries))
    assert [reading.mg_dl for reading in result.history.readings] == [108]
    assert result.left_out == {"sensor error codes": 1, "readings with no possible time": 1}


def test_a_note_may_have_lines_and_times_of_its_own(tmp_path):
    path = edited(tmp_path, "libreview.csv", ("Walk, then", "Walk\nat 9:30, then"))
    assert events(path) == events(EXPORTS / "libreview.csv")


def test_carelink_readings_past_the_sensors_range_are_markers(tmp_path):
    rows = ["08:00;;;SENSOR_READING_LOW", "09:00;;400;SENSOR_READING_HIGH", "10:00;;;SENSOR_INIT"]
    path = carelink(tmp_path, "Sensor Glucose (mg/dL);Sensor Exception", *rows)
    assert events(path) == {"glucose": "08:00=39 09:00=401"}


def test_an_xdrip_dose_with_no_kind_and_no_meal_divides_at_the_limit(tmp_path):
    fields = [
        {},
        {"carbs": 150},
        {"insulinInjections": '[{"insulin": "Fiasp", "units": 24}]'},
        {"insulin": 6},
    ]
    dose = {"eventType": "<none>", "insulin": 24, "carbs": 0, "insulinInjections": "[]"}
    doses = [{**dose, "created_at": f"2026-03-14T0{n}:00:00Z", **each} for n, each in enumerate(fields)]
    assert events(save(tmp_path, doses))["bolus"] == "02:00=24 03:00=24 04:00=6"


@pytest.mark.parametrize(
    ("first", "second", "basal"),
    [
        ({"rate": 300}, {"rate": 20}, "14:00=3 14:30=0.2"),
        ({"rate": 300}, {"rate": 2}, "14:00=3 14:30=2"),
        ({"rate": 3}, {"rate": 5}, "14:00=3 14:30=5"),
        ({"rate": 30, "percent": -70}, {"rate": 0.6, "percent": -50}, "14:00=0.3 14:30=0.6"),
        ({"rate": 30, "temp": "percent"}, {"rate": 150, "absolute": 1.6}, "14:00=0.3 14:30=1.6"),
    ],
)
def test_a_temporary_rate_may_be_a_percentage(tmp_path, first, second, basal):
    temp = {"eventType": "Temp Basal", "duration": 30}
    times = ("2026-03-14T13:00:00Z", "2026-03-14T13:30:00Z")
    path = save(
        tmp_path, [{**temp, "created_at": t, **f} for t, f in zip(times, (first, second), strict=True)]
    )
    assert events(path, EXPORTS / "nightscout/profile.json")["basal"] == f"{basal} 15:00=1"


def test_a_basal_rate_that_no_pump_gives_is_pointed_out(tmp_path):
    notes = summarise(imported(carelink(tmp_path, "Basal Rate (U/h)", "08:00;;80")))["notes"]
    assert notes == [{"what": "basal rates over 15 U/h, kept as recorded", "count": 1}]


def test_a_dumps_food_list_is_no_meals_and_a_dose_with_a_reading_is_a_dose(tmp_path):
    records = [
        {"type": "food", "name": "Rice", "carbs": 45},
        {"insulin": 3, "mbg": 180},
        {"carbs": 9, "sgv": None},
    ]
    path = save(tmp_path, [{**record, "created_at": "2026-03-14T07:00:00Z"} for record in records])
    assert events(path) == {"bolus": "08:00=3", "carbs": "08:00=9"}


def test_tandems_hourly_totals_may_be_headed_by_times(tmp_path):
    tables = [
        (EXPORTS / f"tandem/export-{name}.csv").read_text() for name in ("Bolus", "Hourly-basal-delivery")
    ]
    path = save(tmp_path, re.sub(r" ([AP]M)", r":00 \1", "\n".join(tables)))
    assert events(path) == events(EXPORTS / "tandem/export-Bolus.csv")
    assert imported(path).left_out == {"daily or hourly totals, which are not doses": 1}


@pytest.mark.parametrize("fixture", ["tconnect.csv", "tandem/export-Bolus.csv"])
def test_tandems_spare_commas_are_not_taken_for_decimal_commas(tmp_path, fixture):
    text = re.sub(r'(?m)^"?Bolus.*', r"\g<0>,,", (EXPORTS / fixture).read_text())
    assert events(save(tmp_path, text)) == events(EXPORTS / fixture)


def test_tidepools_web_export_is_flattened_and_may_be_cut_short(tmp_path):
    records = [
        {"type": "insulin", "dose.total": 4, "formulation.simple": {"actingType": "rapid"}},
        {"type": "insulin", "dose.total": 12, "formulation.simple.actingType": "long"},
        {"type": "food", "nutrition.carbohydrate": {"net": 30, "units": "grams"}},
        {"type": "food", "name": "Tea"},
    ]
    path = save(
        tmp_path, [*({**each, "time": "2026-03-14T07:00:00Z"} for each in records), {"exportError": ""}]
    )
    assert events(path) == {"bolus": "08:00=4", "carbs": "08:00=30"}
    assert imported(path).left_out[NO_AMOUNT] == 1
    assert any("cut short" in note for note in imported(path).notes)


def test_a_bolus_whose_end_is_not_in_the_export_is_reported(tmp_path):
    rows = ["08:00;;5;1", "08:03;5;5;1", "12:00;;3;2"]
    path = carelink(tmp_path, "Bolus Volume Selected (U);Bolus Number", *rows)
    assert (events(path), imported(path).left_out) == ({"bolus": "08:00=5"}, {NO_AMOUNT: 1})


@pytest.mark.parametrize("minutes", [600_000, 10**30])
def test_a_rate_said_to_last_over_a_year_is_left_out_and_reported(tmp_path, minutes):
    rates = [
        {
            "eventType": "Temp Basal",
            "created_at": f"2026-03-14T{hour}:00:00Z",
            "absolute": 2,
            "duration": length,
        }
        for hour, length in ((10, 60), (11, minutes))
    ]
    path = save(tmp_path, rates, "treatments.json")
    assert imported(path).left_out["basal rates and extended boluses said to last over a year"] == 1
    assert max(rate.time_s for rate in imported(path).history.basal) <= at("2026-03-14T11:00Z")
