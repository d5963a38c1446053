PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint doc examples benchmark

# One stamp for each set of extras, so that a target installs only what it needs.
$(VENV)/installed-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out base,$*),[$*])"
	touch $@

demo: $(VENV)/installed-base
	$(BIN)/mne-peb demo --out demo-output --overwrite

test: $(VENV)/installed-test
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: $(VENV)/installed-doc
	$(ONE_THREAD) $(BIN)/sphinx-build --fail-on-warning --keep-going doc doc/_build/html

examples: $(VENV)/installed-test
	$(ONE_THREAD) $(BIN)/python -m pytest -p no:logging doc/test_examples.py

benchmark: $(VENV)/installed-benchmark
	MNE_PEB_QUICK=$(QUICK) $(BIN)/python -m benchmarks $(ONLY)
