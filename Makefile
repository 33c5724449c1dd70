PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo kernels test tutorials lint

demo: .venv/demo-ready
	$(BIN)/pp-cpts run oberrhein_day --tariff-mean energy --out out/demo

# The kernels are compiled once first, so that the test processes do not each do it.
kernels: .venv/dev-ready
	$(BIN)/pp-cpts run nguyen_dupuis_case18 --tariff 120 --effort 0 >/dev/null

test: kernels
	$(PYTEST) -m "not tutorial"

tutorials: kernels
	$(PYTEST) -m tutorial

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/demo-ready: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev-ready: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/demo-ready
