import random

import pytest

from tests.fuzz import __main__ as fuzzer
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_gives_a_value_or_a_named_error(name, tmp_path):
    accepted, crashes = fuzzer.fuzz(*TARGETS[name](tmp_path), random.Random(0), 150)
    assert crashes == []
    assert accepted, "no input got past the first checks"


def endless(_):
    while True:
        pass


@pytest.mark.parametrize(
    ("parse", "error"), [(int, "ValueError"), (endless, "TooSlow"), (lambda _: bytes(2**30), "MemoryError")]
)
def test_a_crash_a_hang_and_greed_are_each_found(parse, error, monkeypatch):
    monkeypatch.setattr(fuzzer, "CPU_S", 0.2)
    crashes = fuzzer.fuzz(parse, [b"x"], random.Random(0), 2)[1]
    assert error in crashes[0][1]
