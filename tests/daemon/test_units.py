"""With `units = "mmol/L"`, no message may name mg/dL."""

import ast
import json
import re
from pathlib import Path

import pytest

from bolusd.daemon.cli.show import decision_text
from bolusd.daemon.loop.controller.views import View
from bolusd.daemon.loop.process.publisher import Publisher
from bolusd.daemon.units import in_unit
from tests.daemon.loop.rig import Rig

ROOT = Path(__file__).parents[2]
SPEAKERS = ("safety", "drivers", "daemon/loop", "daemon/dosing", "daemon/notifier", "daemon/ward")
ALSO = (
    "daemon/learning/relearn.py",
    *(f"daemon/cli/{name}.py" for name in ("act", "meal", "show", "status")),
)


def sentences(path):
    """Each piece of text in the source but its docstrings, with 90 for every value that goes into it."""
    tree = ast.parse(path.read_text())
    skipped = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped.update(node.values)
            yield "".join(part.value if isinstance(part, ast.Constant) else "90" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            yield re.sub(r"\{[^}]*\}|%[.\d]*[dfgs]", "90", node.value)


def is_converted_whole(sentence):
    return not re.search(r"(?i)mg/dl|\d( to | and | or |[-–])[\d.]+ mmol", in_unit(sentence, "mmol/L"))


def test_every_sentence_that_names_the_unit_can_be_converted():
    paths = [*(p for folder in SPEAKERS for p in (ROOT / folder).rglob("*.py")), *(ROOT / p for p in ALSO)]
    found = {s for path in paths for s in sentences(path) if "mg/dl" in s.lower() and " " in s}
    assert "Glucose is under 90 mg/dL. Treat the low at once." in found
    assert [sentence for sentence in found if not is_converted_whole(sentence)] == []


@pytest.mark.parametrize("sentence", ["From 70 to 180 mg/dL.", "It is 54, in mg/dL."])
def test_that_check_catches_a_figure_left_behind(sentence):
    assert not is_converted_whole(sentence)


def test_status_decisions_and_mqtt_messages_are_in_the_settings_unit(tmp_path):
    rig, published = Rig(tmp_path, extra='units = "mmol/L"', mg_dl=49), []
    publisher = Publisher(lambda *message: published.append(message), View.of(rig.controller))
    decision, status, view = rig.meal(), rig.status(), View.of(rig.controller)
    publisher.announce(view, 0, rig.host.now_s())
    assert {kind for kind, _ in published} == {"decision", "alarm", "status"}
    for said in (decision, status, view.recent(), published, decision_text(decision, "mmol/L")):
        assert ("under 3.9 mmol/L" in json.dumps(said), "mg/dL" in json.dumps(said)) == (True, False)
    assert (status["glucose"]["mg_dl"], "under 3.0 mmol/L" in json.dumps(status["alarms"])) == (49, True)
