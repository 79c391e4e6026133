import re

import pytest

from bolusd.hil.cli import main


def test_the_demo_doses_three_meals_once_each_and_finishes_the_one_that_is_blocked(capsys):
    assert main(["demo"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    breakfast, lunch, rest, dinner = map(float, re.findall(r"Proposed dose: ([\d.]+) U", text))
    settled = [float(units) for units in re.findall(r"settles it at ([\d.]+) U", text)]
    assert settled == [breakfast, pytest.approx(lunch / 2, abs=0.1), rest, dinner]
    assert 0.8 * lunch < settled[1] + rest < lunch + 0.001
    assert text.count("Refused") == text.count("[too_soon]") == text.count("uncertain") == 1
    assert f"4 boluses, {sum(settled):g} U, for 3 meals" in text
    assert float(re.search(r"Time in range .*?: ([\d.]+)%", text)[1]) > 70
