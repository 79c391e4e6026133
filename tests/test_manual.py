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
from bolusd.daemon.loop.state.reasons import Hold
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


def test_every_rule_and_alarm_is_in_the_manual():
    assert {sentence.name.lower() for sentence in (*Rule, *Hold)} <= quoted("safety.md")
    assert set(ALARM_OF_REASON.values()) <= quoted("supervising.md")


def test_every_json_key_is_in_the_manual(tmp_path):
    rig = Rig(tmp_path)
    decision, status = rig.meal(), rig.status()
    assert {*decision, *status, *status["glucose"], *status["pump"]} <= quoted("interfaces.md")


def test_the_python_example_gives_a_dose(tmp_path):
    write_history(collection_week(person("adult#001"), NOON_S, seed=1).history(), tmp_path / "history.csv")
    (example,) = re.findall(r"(?s)```python\n(.*?)```", (DOCS / "interfaces.md").read_text())
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path)
    assert 0 < float(printed) <= 15
