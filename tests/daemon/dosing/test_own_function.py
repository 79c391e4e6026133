import hashlib
from contextlib import closing

import pytest

from bolusd.daemon.dosing.own import function
from bolusd.daemon.dosing.own.function import Function
from bolusd.daemon.dosing.own.method import Answer
from bolusd.daemon.dosing.own.record import Record
from bolusd.daemon.errors import BadInput
from bolusd.daemon.method_address import is_address
from bolusd.safety.records import Reading

MOODY = """
import os, sys
from fractions import Fraction
print("loading")

def freeze(meal):
    meal.carbs_g = 1

def hang(meal):
    while True:
        pass

WAYS = [
    lambda meal: print('{"units": 99}') or meal.time.hour + meal.readings[-1].mg_dl / 1000,
    lambda meal: Fraction(3, 2),
    lambda meal: 1 / 0,
    lambda meal: sys.exit(3),
    lambda meal: os._exit(0),
    lambda meal: input(),
    lambda meal: float("nan"),
    lambda meal: 10**400,
    lambda meal: "3",
    lambda meal: True,
    lambda meal: None,
    freeze,
    hang,
]

def dose(meal):
    return WAYS[int(meal.carbs_g)](meal)
"""
FAILURES = [
    "raised ZeroDivisionError at line 16 of own.py",
    "raised SystemExit",
    "its process ended",
    "raised EOFError",
    "returned nan",
    "raised OverflowError",
    "returned '3'",
    "returned True",
    "returned None",
    "raised FrozenInstanceError",
    "took over 2 s",
]


@pytest.fixture(autouse=True)
def in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(way):
    return Record(0.0, 7200, way, 0.0, 125.0, 0.0, 4.0, (Reading(0.0, 125.0),), (), ())


def test_whatever_a_function_does_is_an_answer_and_the_next_call_works(tmp_path, monkeypatch):
    monkeypatch.setattr(function, "CALL_WITHIN_S", 2)
    (tmp_path / "own.py").write_text(MOODY)
    with closing(Function("own.py:dose")) as dose:
        assert dose.checksum == hashlib.sha256(MOODY.encode()).hexdigest()
        assert dose(record(0)) == Answer(2.125)
        for way, words in enumerate(FAILURES, 2):
            answer = dose(record(way))
            assert (answer.units, words in answer.failure) == (0, True), answer
            assert dose(record(1)) == Answer(1.5)


def test_source_that_changed_is_never_run_under_the_old_checksum(tmp_path):
    (tmp_path / "own.py").write_text(MOODY)
    with closing(Function("own:dose")) as dose:
        assert dose.checksum == hashlib.sha256(MOODY.encode()).hexdigest()
        (tmp_path / "own.py").write_text("def dose(meal): return 9")
        assert dose(record(1)) == Answer(1.5)
        dose(record(4))
        assert "changed" in dose(record(1)).failure


@pytest.mark.parametrize(
    ("address", "source", "cause"),
    [
        ("absent.py:dose", "", "no file"),
        ("absent:dose", "", "No module named 'absent'"),
        ("own.py:dose", "dose = 3", "no function dose"),
        ("own.py:dose", "\ndef dose(:", "SyntaxError.*line 2"),
    ],
)
def test_a_function_that_cannot_be_loaded_is_bad_input(tmp_path, address, source, cause):
    (tmp_path / "own.py").write_text(source)
    with pytest.raises(BadInput, match=cause):
        Function(address)


def test_an_address_names_a_file_or_a_module_and_a_function():
    assert all(map(is_address, ["a.py:f", "/my work/a-1.py:f", "lab.dosing:f"]))
    assert not any(map(is_address, ["response", "a.py", "a.py:", ":f", "a b:f", "a.py:f()"]))
