PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
INSTALL := $(BIN)/python -m pip install --quiet
TORCH := "torch>=2.4,<3"
TORCH_CPU := https://download.pytorch.org/whl/cpu
# glibc hands a freed tensor's pages back at once. Keeping up to 128 MB saves a seventh of the time.
KEEP_PAGES := MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432
PYTEST := $(KEEP_PAGES) $(BIN)/python -m pytest -n auto --dist worksteal

.PHONY: demo test acceptance lint benchmarks figures reference setup

demo: setup
	@$(BIN)/python scenarios/demo.py

test: setup
	$(PYTEST)

acceptance: setup
	$(PYTEST) -m slow --resume

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: setup
	@$(BIN)/python benchmarks/speed.py

figures: setup
	@$(KEEP_PAGES) $(BIN)/python -m docs.remake $(ONLY:%=--only=%) $(if $(WRITE),--write) $(if $(DATA),--data="$(DATA)")

reference: setup
	@$(BIN)/python -m docs.remake.reference
	@$(BIN)/python -m docs.remake.parts

setup: $(READY)

# On Linux, pip's default PyTorch is the CUDA build: several GB that cope-abm has no use for.
$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	@if $(INSTALL) --no-deps --no-index $(TORCH) 2>/dev/null; then \
		echo "PyTorch: took the one that pip had on disk."; \
	elif echo "PyTorch: downloading the CPU build (about 200 MB)." && \
		$(INSTALL) --no-deps --retries 1 --index-url $(TORCH_CPU) $(TORCH); then :; \
	else \
		echo "PyTorch: the CPU build is out of reach, so pip takes its default (on Linux, several GB)."; \
	fi
	@echo "Installing cope-abm and the other packages that it needs."
	@$(INSTALL) --editable ".[dev]"
	@touch $@
