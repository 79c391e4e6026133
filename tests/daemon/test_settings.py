from datetime import datetime

import pytest

from bolusd.daemon.daily import changes, value_at
from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import load_settings
from tests.daemon.loop.rig import SETTINGS

GOOD = SETTINGS.format(mode="confirm", extra="# Réglages")


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "bolusd.toml").write_bytes(text.encode(encoding))
    return load_settings(tmp_path / "bolusd.toml")


def test_defaults_and_paths_start_at_the_files_folder(tmp_path):
    settings = load(tmp_path, GOOD.replace('mode = "confirm"', ""))
    assert (settings.mode, settings.remote_meals, settings.relearning) == ("confirm", False, None)
    assert (settings.journal, settings.cgm.port) == (tmp_path / "journal.sqlite", tmp_path / "cgm")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_as_people_save_it_reads_the_same(tmp_path, encoding, line_end):
    assert load(tmp_path, GOOD.replace("\n", line_end), encoding) == load(tmp_path, GOOD)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (GOOD, "", "holds no settings"),
        ("max_bolus_u = 12", "", "limits.max_bolus_u is missing"),
        ("max_iob_u = 20", "", "limits.max_iob_u is missing"),
        ("[limits]\nmax_bolus_u = 12\nmax_iob_u = 20", "", "limits.max_bolus_u is missing"),
        ("max_bolus_u = 12", "max_bolus_u = 25.1", "limits.max_bolus_u must be from 0.1 to 25"),
        ("max_bolus_u = 12", "max_bolus_u = nan", "limits.max_bolus_u must be from"),
        ("max_bolus_u = 12", f"max_bolus_u = {10**400}", "limits.max_bolus_u must be from"),
        ("max_bolus_u = 12", "max_bolus_u = true", "limits.max_bolus_u must be a number"),
        ("max_bolus_u = 12", 'max_bolus_u = "12"', "limits.max_bolus_u must be a number"),
        ("max_bolus_u = 12", "max_bolus_u = 1,5", r"not valid TOML.*line 7.*with a point"),
        ("max_bolus_u = 12", "max_bolus_u =\u00a012", "line 7.*no-break or invisible space"),
        ("max_bolus_u = 12", "MAX_BOLUS_U = 12", r"limits.MAX_BOLUS_U is not a known key.*\(line 7\)"),
        ('"confirm"', "\u201cconfirm\u201d", "straight quotation marks"),
        ('"confirm"', '"Confirm"', r"mode must be .*\(line \d\)"),
        (GOOD, f"```toml\n{GOOD}```", "line 1.*backticks"),
        ("# Réglages", 'format = "1"', "format must be a whole number"),
        ("max_iob_u = 20", "max_iob_u = 51", "limits.max_iob_u must be from 0.1 to 50"),
        ("max_iob_u = 20", "max_iob = 20", "limits.max_iob is not a known key"),
        ("# Réglages", "speed = 60", "speed is not a known key"),
        ("# Réglages", 'participant = ""', "participant must be a study code"),
        ("# Réglages", 'participant = "P07 "', "participant must be a study code"),
        ("# Réglages", 'participant = "P\\n07"', "participant must be a study code"),
        ("# Réglages", f'participant = "{"P" * 33}"', "participant must be a study code"),
        ("# Réglages", "participant = 7", "participant must be text in quotes"),
        ("# Réglages", "notify = {}", "notify.urls_file is missing"),
        ("# Réglages", 'notify = {urls_file = "json://127.0.0.1/key"}', "not be a URL itself$"),
        ("# Réglages", "format = 2", "newer bolusd"),
        ("# Réglages", "remote_meals = true", "mqtt is missing"),
        ("# Réglages", 'journal = ""', "journal must be a path"),
        ("# Réglages", "meals = 3", "meals must be a list"),
        ("# Réglages", 'meals = [{name = "tea", at = "25:00"}]', r"meals\[1\].at must be a time of day"),
        (
            "# Réglages",
            'meals = [{name = "tea", at = "16:00", carbs_g = 300}]',
            "carbs_g must be from 0 to 250",
        ),
        ("# Réglages", 'mqtt = {host = "broker.example", rig = "a"}', "mqtt."),
        ('"confirm"', '"automatic"', "mode must be 'advise' or 'confirm' or 'auto'"),
        ("Europe/Paris", "Paris", "timezone must be"),
        ("Europe/Paris", "../x", "timezone must be"),
        pytest.param("Europe/Paris", "P/" * 999 + "P", "timezone must be", id="deep-zone"),
        ("per_u = 50", "per_u = 3", "calculator.correction_mg_dl_per_u must be from 10"),
        (
            "basal_u_per_h = 1.0",
            'basal_u_per_h = {"06:00" = 1}',
            'basal_u_per_h needs a value that starts at "00:00"',
        ),
        ('"123456"', "123456", "pump.serial must be text"),
        ('port = "cgm"', "", "cgm.port is missing"),
    ],
)
def test_a_fault_is_named_by_its_key(tmp_path, old, new, message):
    with pytest.raises(BadInput, match=message):
        load(tmp_path, GOOD.replace(old, new))


def test_a_schedule_follows_local_time_on_the_day_the_clocks_change(tmp_path):
    zone, ratio = load(tmp_path, GOOD).zone, {"06:00": 14, "00:00": 27}
    before_s, six_s, after_s = (
        datetime.fromisoformat(f"2026-03-29T{t}+02:00").timestamp() for t in ("05:59", "06:00", "06:30")
    )
    assert (value_at(ratio, before_s, zone), value_at(ratio, after_s, zone)) == (27, 14)
    assert changes(ratio, before_s, after_s, zone) == [(before_s, 27), (six_s, 14)]
