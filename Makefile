# Each target sets up the virtual environment that it needs. PYTHON and VENV may be overridden.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint bench

demo: $(VENV)/.has-base
	$(BIN)/cssd-xr demo demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2

quick: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" --ignore tests/kernels

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	for name in gains solver selection changepoints accuracy certainty batch rasters scale; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
