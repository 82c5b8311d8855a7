# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint benchmarks
demo: .venv/installed
	$(BIN)/mbuf hack models/simulators/garden.py:Garden --wanted wet
	$(BIN)/mbuf run models/simulators/garden.py:Garden --wanted wet

test: .venv/installed-test
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/installed-benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Compiling the kernels here takes about a minute, once, and keeps it out of every later command.
.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "installing mbuf-ppl into .venv, which takes a few minutes the first time"
	$(INSTALL) .
	$(BIN)/python -m mbuf_ppl.precompile
	touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) ".[$*]"
	touch $@
