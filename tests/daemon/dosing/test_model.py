import hashlib
import json
from pathlib import Path

import pytest

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.model import MAX_BYTES, METHODS, load_model, parse_model, save_model
from bolusd.daemon.errors import BadInput
from bolusd.safety.limits import Limits
from tests.daemon.dosing.examples import LIMITS, at_noon, trained

FIXTURES = Path(__file__).parents[2] / "fixtures"
TEXT = (FIXTURES / "model-stepwise-v1.json").read_text()


def resigned(change):
    whole = json.loads(TEXT)
    change(whole["model"])
    canonical = json.dumps(whole["model"], sort_keys=True, separators=(",", ":"))
    return json.dumps({**whole, "sha256": hashlib.sha256(canonical.encode()).hexdigest()})


@pytest.mark.parametrize(
    ("name", "version", "dose_u"), [("stepwise", 1, 4.9), ("response", 1, 12.6), ("response", 2, 16.3)]
)
def test_a_stored_model_opens_and_gives_its_known_dose(name, version, dose_u):
    model = load_model(FIXTURES / f"model-{name}-v{version}.json")
    assert (model.name, model.validation.failed) == (name, False)
    assert decide(at_noon(75), model.method, Limits(25, 50)).dose_u == dose_u


def test_a_model_of_version_1_keeps_every_number_and_its_checksum():
    path = FIXTURES / "model-response-v1.json"
    whole, model = json.loads(path.read_text()), load_model(path)
    stored, opened = whole["model"]["parameters"], json.loads(json.dumps(model.method.model.to_json()))
    assert opened.pop("trust") == {
        "curves": 1,
        "leeway": stored.pop("trust"),
        "unlogged": 0,
        "lows": [0, 0, 0],
    }
    assert (opened, model.checksum, model.text) == (stored, whole["sha256"], path.read_text())


@pytest.mark.parametrize("name", METHODS)
def test_a_saved_model_decides_as_before(name, tmp_path):
    save_model(trained(name), tmp_path / "model.json")
    again = load_model(tmp_path / "model.json")
    assert again == trained(name)
    assert decide(at_noon(), again.method, LIMITS) == decide(at_noon(), trained(name).method, LIMITS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editors_spelling_does_no_harm(encoding, tmp_path):
    (tmp_path / "m").write_bytes(
        json.dumps(json.loads(TEXT), indent=2).replace("\n", "\r\n").encode(encoding)
    )
    assert load_model(tmp_path / "m") == parse_model(TEXT)


DAMAGED = {
    "empty": ("", "not a bolusd model"),
    "cut short": (TEXT[:-200], "damaged"),
    "foreign": ('{"weights": [1]}', "not a bolusd model"),
    "a list": ("[1]", "not a bolusd model"),
    "nested": ("[" * 100_000, "not a bolusd model"),
    "newer": (TEXT.replace('"version":1', '"version":3'), "version 3"),
    "edited": (TEXT.replace('"g_per_u":', '"g_per_u":1'), "checksum"),
    "no content": ('{"format": "bolusd-model", "version": 1}', "lacks 'model'"),
    "unknown method": (resigned(lambda m: m.update(method="decide")), "'decide' is unknown"),
    "not finite": (resigned(lambda m: m["validation"].update(widening=float("nan"))), "damaged"),
    "text for a number": (resigned(lambda m: m["validation"].update(rmse_mg_dl="low")), "rmse_mg_dl"),
    "a step short": (resigned(lambda m: m["parameters"]["chains"][1].pop()), "damaged"),
    "wrong shape": (resigned(lambda m: m["parameters"]["chains"][0][0]["slopes"].pop()), "damaged"),
    "no habit": (resigned(lambda m: m["parameters"]["habit"].update(g_per_u=0)), "habit"),
}


@pytest.mark.parametrize("fault", DAMAGED)
def test_a_bad_model_gets_one_message(fault):
    text, words = DAMAGED[fault]
    with pytest.raises(BadInput, match=f"^m.json .*{words}.*bolusd train"):
        parse_model(text, "m.json")


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    (tmp_path / "big.json").write_text(TEXT + " " * MAX_BYTES)
    with pytest.raises(BadInput, match=r"big\.json"):
        load_model(tmp_path / "big.json")
