"""`make mutants`: fails unless every surviving mutant of safety/ is listed here with its reason."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
STAGE = ROOT / "build" / "mutants"

# From a piece of the mutated line to why no test can tell it from the original.
EQUIVALENT = {
    "int(dose.duration_s / SLICE_S)": "for a duration, which is never negative, int() rounds down as // does",
    "MU_PER_U, 7))": "either number of digits drops only floating-point dust, far under a milliunit",
    "25001 in DEFAULT_STEPS": "rounded down to its step, 25.001 U is 25 U",
    "needs_history=None": "None is as false as False",
}
OTHER_COMPARISON = {ast.Lt: ast.LtE, ast.Is: ast.IsNot, ast.IsNot: ast.Is}


def stage():
    """mutmut names modules by their paths, so it needs real folders under one `bolusd`."""
    shutil.rmtree(STAGE, ignore_errors=True)
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "safety", STAGE / "src" / "bolusd" / "safety", ignore=skip)
    shutil.copytree(ROOT / "tests" / "safety", STAGE / "tests" / "safety", ignore=skip)
    (STAGE / "src" / "bolusd" / "__init__.py").touch()
    for name in ("pyproject.toml", "tests/__init__.py", "tests/conftest.py"):
        shutil.copy(ROOT / name, STAGE / name)


def mutmut(*words):
    command = [str(Path(sys.executable).with_name("mutmut")), *words]
    return subprocess.run(command, cwd=STAGE, capture_output=True, text=True, check=True).stdout


def in_functions():
    """Each mutant's name, and its new lines if it survived. A time-out proves nothing, so it survives."""
    mutmut("run")
    for name, state in re.findall(r"^\s*(\S+): (.+)$", mutmut("results", "--all", "true"), re.MULTILINE):
        yield name, state != "killed" and " ".join(re.findall(r"(?m)^\+ +(.*)", mutmut("show", name)))


def outside_functions():
    """The same for what mutmut leaves alone: the limits themselves, defaults and properties."""
    assert tests_pass()
    for path in sorted((STAGE / "src" / "bolusd" / "safety").glob("*.py")):
        source = path.read_text()
        tree = ast.parse(source)
        for node in left_alone(tree):
            for field, value in changes(node):
                before = getattr(node, field)
                setattr(node, field, value)
                path.write_text(ast.unparse(tree))
                line = source.splitlines()[node.lineno - 1].strip()
                yield f"{path.name}:{node.lineno}", tests_pass() and f"{ast.unparse(node)} in {line}"
                setattr(node, field, before)
        path.write_text(source)


def left_alone(node):
    for child in node.body:
        if isinstance(child, ast.ClassDef):
            yield from left_alone(child)
        elif not isinstance(child, ast.FunctionDef) or child.decorator_list:
            yield from ast.walk(child)


def changes(node):
    match node:
        case ast.Constant(value=bool(value)):
            yield "value", not value
        case ast.Constant(value=int(value) | float(value)):
            yield "value", value + 1
        case ast.BoolOp(op=ast.And()):
            yield "op", ast.Or()
        case ast.Compare(ops=ops):
            for index, op in enumerate(ops):
                yield "ops", [*ops[:index], OTHER_COMPARISON[type(op)](), *ops[index + 1 :]]


def tests_pass():
    env = os.environ | {"PYTHONPATH": str(STAGE / "src"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-xq", "--assert=plain", "tests/safety"]
    return subprocess.run(command, cwd=STAGE, env=env, capture_output=True).returncode == 0


def main():
    stage()
    results = [*outside_functions(), *in_functions()]
    survivors = [(name, change) for name, change in results if change is not False]
    unexplained = [(n, change) for n, change in survivors if not any(piece in change for piece in EQUIVALENT)]
    for name, change in unexplained:
        print(f"{name}: {change}")
    print(f"{len(results)} mutants, {len(survivors)} survivors, {len(unexplained)} of them without a reason")
    return 1 if unexplained or not results else 0


if __name__ == "__main__":
    sys.exit(main())
