import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from bolusd.daemon import cli
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.loop.controller.alarm_causes import ALARM_OF_REASON
from bolusd.daemon.loop.controller.alarms import URGENT
from bolusd.daemon.loop.state.reasons import Hold, Note
from bolusd.hil import cli as hil_cli
from bolusd.hil.patients.patient import collection_week
from bolusd.hil.patients.uva_padova import person
from bolusd.safety.reasons import Rule
from tests.daemon.loop.rig import NOON_S, Rig

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
COMMANDS = [(program, name) for program in (cli, hil_cli) for name in program.COMMANDS]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def quoted(name):
    return set(re.findall(r"`([a-z_]+)`", (DOCS / name).read_text()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


@pytest.mark.parametrize(("program", "name"), COMMANDS, ids=[name for _, name in COMMANDS])
def test_every_command_has_an_example_that_it_accepts(program, name, capsys, monkeypatch):
    command, ran = program.COMMANDS[name], []
    with pytest.raises(SystemExit):
        program.main([name, "--help"])
    assert command.example in capsys.readouterr().out
    monkeypatch.setattr(import_module(command.module), "run", ran.append)
    assert program.main(shlex.split(command.example)[1:]) == 0
    assert [args.command for args in ran] == [name]


def codes_given_to(*calls):
    """Every code that the product's source hands to one of these."""
    sources = (path.read_text() for folder in ("daemon", "drivers") for path in (ROOT / folder).rglob("*.py"))
    return {code for text in sources for code in re.findall(rf'\b(?:{"|".join(calls)})\(\s*"(\w+)"', text)}


def test_every_reason_is_in_the_manual():
    assert {sentence.code for sentence in (*Rule, *Hold)} - quoted("safety.md") == set()
    assert {note.code for note in Note} - quoted("meals.md") == set()
    assert "numerical_failure" in (others := codes_given_to("Reason"))
    assert others - {code for page in PAGES[1:] for code in quoted(page.name)} == set()


def test_every_alarm_is_in_the_manual_with_its_urgency():
    alarms = {*ALARM_OF_REASON.values(), *codes_given_to("Cause"), "uncovered_meal", "meal_ignored"}
    assert "high_glucose" in alarms
    assert alarms - quoted("supervising.md") == set()
    assert set(re.findall(r"`(\w+)` !", (DOCS / "supervising.md").read_text())) == URGENT


def test_every_json_key_is_in_the_manual(tmp_path):
    rig = Rig(tmp_path)
    decision, status = rig.meal(), rig.status()
    assert {*decision, *status, *status["glucose"], *status["pump"]} <= quoted("interfaces.md")


def test_the_python_example_gives_a_dose(tmp_path):
    write_history(collection_week(person("adult#001"), NOON_S, seed=1).history(), tmp_path / "history.csv")
    (example,) = re.findall(r"(?s)```python\n(.*?)```", (DOCS / "interfaces.md").read_text())
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path)
    assert 0 < float(printed) <= 15
