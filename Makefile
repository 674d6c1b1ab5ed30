# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests run in one process for each core. SLOW=yes includes the slow ones, and
# SLOW=all the exhaustive ones too.
# Large arrays stay on the heap, which is quicker than mapping each anew.
HEAP = MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=2000000000
PYTEST = $(HEAP) OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal $(if $(filter all,$(SLOW)),,-m "not exhaustive$(if $(SLOW),, and not slow)")
DATA = $(abspath $(wildcard ../shared/data))

.PHONY: demo test test-oldest test-install lint doc bench figures

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/dev: $(VENV)/base
	$(BIN)/python -m pip install -q -e ".[test,bids,cluster,live,doc,lint]"
	touch $@

demo: $(VENV)/base
	$(BIN)/mne-mssss demo

test: $(VENV)/dev
	$(PYTEST) $(TESTS)

$(VENV)/oldest/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)/oldest
	$(PYTHON) .ci/oldest_requirements.py > $(VENV)/oldest/pins.txt
	$(VENV)/oldest/bin/python -m pip install -q -c $(VENV)/oldest/pins.txt -e ".[test]"
	touch $@

# Old libraries use what their newer dependencies have deprecated.
test-oldest: BIN = $(VENV)/oldest/bin
test-oldest: $(VENV)/oldest/ready
	env -u CI $(PYTEST) -W ignore::DeprecationWarning $(TESTS)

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
	for name in reproduce information accuracy living_subject localisation moments trust real_subject pipeline_sources head_positions surprises stability ica verdicts head_check study n100m bands room_coils wearable_session brief_artefacts live soak; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done
