PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test acceptance lint benchmarks setup

demo: setup
	@$(BIN)/python scenarios/demo.py

test: setup
	$(BIN)/python -m pytest -n auto --dist worksteal

acceptance: setup
	$(BIN)/python -m pytest -n auto --dist worksteal -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: setup
	@$(BIN)/python benchmarks/speed.py

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
