# `make test PYTHON=python3.13 VENV=.venv313` runs under another Python.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# As a plain install does. Under PYTHONDONTWRITEBYTECODE each new process would compile it all.
COMPILE = $(BIN)/python -m compileall -q daskdual

.PHONY: demo docs notebooks test test-faults test-docs test-lowest test-slow test-deploy test-hosts soak lint bench run-benchmarks clean

demo: $(VENV)/.installed
	$(BIN)/daskdual demo

test: $(VENV)/.dev
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist worksteal

test-faults: $(VENV)/.dev
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist worksteal -m "faults and not soak" tests/jobs/test_faults.py

docs: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
		--doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html in a browser."

test-docs: $(VENV)/.dev
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist worksteal -m docs tests/test_manual.py

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/refresh.py

test-lowest:
	$(MAKE) test VENV=.venvlow PINS="-c .ci/lowest.txt"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m slow

# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and systemd.
test-deploy: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet -e ".[deploy-test]"
	$(BIN)/pytest -m deploy tests/test_deploy.py

# Needs root, and Debian's iproute2.
test-hosts: $(VENV)/.dev
	$(BIN)/pytest -s -m hosts tests/test_hosts.py

soak: $(VENV)/.dev
	$(BIN)/pytest -s -m soak tests/jobs/test_faults.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers pin older libraries than the tests should meet, so they get an environment of their own.
bench:
	$(MAKE) run-benchmarks VENV=.venvbench

run-benchmarks: $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[bench]"
	$(COMPILE)
	$(BIN)/python -m benchmarks $(CASES) $(if $(BASELINE),--baseline $(BASELINE))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@ $(VENV)/.installed

clean:
	rm -rf build daskdual-demo.html
	rm -rf .venv .venv313 .venvbench .venvlow .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .hypothesis
