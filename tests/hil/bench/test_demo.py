import re

from bolusd.hil.cli import main


def test_the_demo_doses_three_meals_as_proposed_and_refuses_one(capsys):
    assert main(["demo"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    proposed = re.findall(r"Proposed dose: ([\d.]+) U", text)
    assert len(proposed) == 3
    assert re.findall(r"settles it at ([\d.]+) U", text) == proposed
    assert text.count("Refused") == text.count("[too_soon]") == text.count("uncertain") == 1
    assert f"3 boluses, {sum(map(float, proposed)):g} U" in text
    assert float(re.search(r"Time in range .*?: ([\d.]+)%", text)[1]) > 70
