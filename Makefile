PYTHON ?= python3
BIN := .venv/bin
# More workers than two cores, since the tests of real services mostly wait.
PYTEST := $(BIN)/pytest --numprocesses 3 --dist loadfile
LOCK := deploy/versions.txt
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(LOCK)

.PHONY: demo setup dev lock host lint fast test bench

demo: setup
	$(BIN)/raftlab demo

# Compiled now, in case Python may not write bytecode later: start-up times are measured.
setup: .venv/.product
	$(BIN)/python -m compileall -q records model watchdog testbed fitting cli

dev: setup .venv/.tools

# An isolated build would fetch the newest build tools, whatever the lock says.
.venv/.product: pyproject.toml $(LOCK)
	$(PYTHON) deploy/make_venv.py .venv
	$(INSTALL) editables hatchling setuptools
	$(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/.tools: .venv/.product
	$(INSTALL) --no-build-isolation --editable '.[dev]'
	touch $@

# Moves every locked version to the newest that pyproject.toml allows, for all platforms.
lock: dev
	$(BIN)/uv pip compile pyproject.toml --all-extras --group build --universal --upgrade \
		--python-version 3.11 --no-annotate --custom-compile-command 'make lock' \
		--quiet --output-file $(LOCK)

host:
	sh deploy/host.sh

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

fast: lint
	$(PYTEST) -m 'not slow'

# Emulated guests take every core, so they wait until the tests that time things are done.
test: lint
	$(PYTEST) --durations 15 -m 'not guests'
	$(PYTEST) -m guests

# make bench ONLY="local model" runs some of them.
bench: dev
	$(BIN)/python -m benchmarks $(ONLY)
