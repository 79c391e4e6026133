import hashlib
import json
from pathlib import Path

import pytest

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.model import MAX_BYTES, METHODS, load_model, parse_model, save_model
from bolusd.daemon.errors import BadInput
from tests.daemon.dosing.examples import LIMITS, at_noon, trained

FIXTURES = Path(__file__).parents[2] / "fixtures"
TEXT = (FIXTURES / "model-stepwise-v1.json").read_text()


def resigned(change):
    whole = json.loads(TEXT)
    change(whole["model"])
    canonical = json.dumps(whole["model"], sort_keys=True, separators=(",", ":"))
    return json.dumps({**whole, "sha256": hashlib.sha256(canonical.encode()).hexdigest()})


@pytest.mark.parametrize(("name", "dose_u"), [("stepwise", 4.9), ("response", 12.8)])
def test_a_stored_model_opens_and_gives_its_stored_dose(name, dose_u):
    model = load_model(FIXTURES / f"model-{name}-v1.json")
    assert (model.name, model.validation.failed) == (name, False)
    assert decide(at_noon(75), model.method, LIMITS).dose_u == dose_u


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
    "newer": (TEXT.replace('"version":1', '"version":2'), "version 2"),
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
