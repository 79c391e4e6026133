"""`make mutants`: fails unless every surviving mutant of safety/ is listed here with its reason."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
STAGE = ROOT / "build" / "mutants"

# From a piece of the mutated line to why no test can tell it from the original.
EQUIVALENT = {}


def mutmut(*words):
    command = [str(Path(sys.executable).with_name("mutmut")), *words]
    return subprocess.run(command, cwd=STAGE, capture_output=True, text=True, check=True).stdout


def stage():
    """mutmut names modules by their paths, so it needs real folders under one `bolusd`."""
    shutil.rmtree(STAGE, ignore_errors=True)
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "safety", STAGE / "src" / "bolusd" / "safety", ignore=skip)
    shutil.copytree(ROOT / "tests" / "safety", STAGE / "tests" / "safety", ignore=skip)
    for name in ("pyproject.toml", "tests/__init__.py", "tests/conftest.py"):
        shutil.copy(ROOT / name, STAGE / name)


def main():
    stage()
    mutmut("run")
    results = re.findall(r"^\s*(\S+): (.+)$", mutmut("results", "--all", "true"), re.MULTILINE)
    survivors = [name for name, state in results if state not in ("killed", "timeout")]
    unexplained = 0
    for name in survivors:
        change = [line for line in mutmut("show", name).splitlines() if re.match(r"[-+] ", line)]
        if not any(piece in line for piece in EQUIVALENT for line in change if line[0] == "+"):
            unexplained += 1
            print(name, *change, sep="\n")
    print(f"{len(results)} mutants, {len(survivors)} survivors, {unexplained} of them without a reason")
    return 1 if unexplained or not results else 0


if __name__ == "__main__":
    sys.exit(main())
