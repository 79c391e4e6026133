# Every target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel study study-quick study-targets study-nights simglucose faults knockouts fuzz mutants peers benchmark arm64 clean

demo: .venv/.plain
	$(BIN)/bolusd-hil demo

# More workers than a small machine has cores, as half of the time goes on waiting for real daemons and browsers.
test: .venv/.test
	$(BIN)/pytest -n 4 --dist loadfile $(PYTEST_FLAGS)
	$(BIN)/pytest -q tests/safety --cov=safety --cov-branch --cov-fail-under=100 --cov-report=term-missing:skip-covered

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs the built wheel in an empty environment outside the checkout, and runs the demo there.
wheel: .venv/.lint
	rm -rf dist
	$(BIN)/python -m build --outdir dist . > /dev/null
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && $(PYTHON) -m venv "$$work/venv" && \
		"$$work/venv/bin/pip" install --quiet dist/*.whl && cd "$$work" && venv/bin/bolusd-hil demo

mutants: .venv/.mutants
	$(BIN)/python tests/safety/mutants.py

faults: .venv/.plain
	$(BIN)/bolusd-hil faults
	$(BIN)/bolusd-hil faults --meals 10000

knockouts: .venv/.plain
	$(BIN)/python -m tests.hil.faults.knockouts

fuzz: .venv/.test
	$(BIN)/python -m tests.fuzz

STUDY := mkdir -p build && $(BIN)/bolusd-hil study --first-seed 2000
EVERYDAY := --protocols everyday --physiology both

study: .venv/.plot
	$(STUDY) --seeds 8 --protocols a a-no-carbs b-80 b-110 free --report build/kinder.html --save build/kinder.json
	$(STUDY) --seeds 8 $(EVERYDAY) --report build/study.html --save build/study.json --plot build/study.png

study-quick: .venv/.plot
	$(STUDY) --seeds 2 $(EVERYDAY) --report build/study-quick.html \
		--people $(foreach cohort,adult adolescent child,'$(cohort)#001' '$(cohort)#002') 'adult#h01' 'adult#h02'

# Holds the figures of the last `make study` to the project's targets.
study-targets: .venv/.plain
	$(BIN)/python -m tests.hil.study.targets build/study.json

study-nights: .venv/.plot
	$(STUDY) --seeds 2 --physiology both --report build/nights.html --save build/nights.json \
		--protocols night night-high-50 night-high-100 night-false-low night-failed-set

simglucose: .venv/.plain build/benchmark/.installed
	build/benchmark/bin/python docs/examples/simglucose_lockstep.py $(BIN)/bolusd-hil

# The peers get an environment of their own. simglucose needs pkg_resources, which later setuptools lack.
benchmark: .venv/.plain build/benchmark/.installed
	$(BIN)/bolusd-hil benchmark --peers build/benchmark/bin/python $(ROWS)

build/benchmark/.installed:
	$(PYTHON) -m venv build/benchmark
	build/benchmark/bin/pip install --quiet --disable-pip-version-check scikit-optimize==0.10.2 simglucose==0.2.11 'setuptools<81'
	touch $@

# Needs Python 2.7 with pip.
peers: .venv/.plain
	$(BIN)/python -m bolusd.hil.peers build/peers

# Needs Debian or Ubuntu, with qemu-user-static.
arm64: .venv/.test
	tests/arm64.sh

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.plain: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
