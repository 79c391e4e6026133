import re

from tests.hil.faults.evidence import ROOT, scenarios_and_tests


def test_every_hazard_has_a_guard_and_evidence_that_exists():
    hazards = (ROOT / "docs" / "hazards.md").read_text().partition("## The fault bench")[0]
    rows = [line.strip("|").split("|") for line in hazards.splitlines() if re.match(r"\| (?!Hazard )", line)]
    assert len(rows) > 30
    for hazard, guard, evidence in rows:
        assert guard.strip(), hazard
        assert set() < set(re.findall("`(.*?)`", evidence)) <= scenarios_and_tests(), hazard
