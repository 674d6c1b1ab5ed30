# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST_MNE = 1.12.0
# The tests run in one process for each core.
PYTEST = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal
DATA = $(abspath $(wildcard ../shared/data))

.PHONY: demo test test-oldest test-install lint doc bench figures

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/dev: $(VENV)/base
	$(BIN)/python -m pip install -q -e ".[test,bids,doc,lint]"
	touch $@

demo: $(VENV)/base
	$(BIN)/mne-mssss demo

test: $(VENV)/dev
	$(PYTEST) $(TESTS)

test-oldest: $(VENV)/dev
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $(VENV)/oldest mne==$(OLDEST_MNE)
	PYTHONPATH=$(abspath $(VENV))/oldest $(PYTEST) $(TESTS)

test-install: $(VENV)/dev
	bash .ci/check-install $(abspath $(BIN))/python

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: $(VENV)/dev
	MNE_MSSSS_DATA="$${MNE_MSSSS_DATA:-$(DATA)}" $(BIN)/sphinx-build -q -W --keep-going doc doc/_build

bench: $(VENV)/base
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/memory.py

figures: $(VENV)/dev
	for name in reproduce scoreboard localisation n100m bands room_coils; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done
