# Each target sets up the virtual environment that it needs. PYTHON and VENV may be overridden.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick stock lint docs bench

demo: $(VENV)/.has-base
	$(BIN)/cssd-xr demo demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal

quick: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" --ignore tests/kernels

# Exact and default fits, compiled as under a Numba that fails the self-check.
stock: $(VENV)/.has-test
	CSSD_XR_STOCK_NUMBA=1 $(BIN)/pytest tests/released/test_exact_fits.py \
		tests/kernels/model/test_default.py -k "gaps or path or outliers_and_bursts"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# After a change to a tutorial or to what it shows, give TUTORIALS=--write.
docs: $(VENV)/.has-docs
	$(BIN)/python docs/tutorials/run.py $(TUTORIALS)
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

bench: $(VENV)/.has-bench
	for name in gains solver selection changepoints accuracy default families certainty pooling networks learning monitoring batch rasters areas scale; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
