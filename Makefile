# Every target sets up .venv first. To choose the interpreter: make PYTHON=/path/to/python3.13
BIN := .venv/bin
READY := .venv/.installed
CANDIDATES := $(PYTHON) python3.12 python3.13 python3 python $(wildcard $(HOME)/.pyenv/versions/3.1[23]*/bin/python)

.PHONY: demo docs notebooks test test-all test-wheel test-lowest lint figures benchmark install

demo: $(READY)
	@$(BIN)/tractwise demo

# A worker has each core, so BLAS gets no more. With worksteal, none is left alone with the slow tests at the end.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: $(READY)
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

test-wheel: $(READY)
	.ci/installed $(BIN)/python wheel

test-lowest: $(READY)
	.ci/installed $(BIN)/python lowest

# It runs every example and notebook whose output is out of date. OPTIONS=--no-run only renews the text.
docs: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m docs.site.build $(OPTIONS)

notebooks: $(READY)
	$(BIN)/python notebooks/run.py $(OPTIONS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(READY)
	$(BIN)/python -m benchmarks $(or $(ONLY),figures)

benchmark: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@test -x $(BIN)/pip || { \
	  for python in $(CANDIDATES); do \
	    if $$python -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	      exec $$python -m venv .venv; \
	    fi; \
	  done; \
	  echo "Tractwise needs Python 3.12 or later, with venv. Install it, or run: make PYTHON=/path/to/python" >&2; \
	  exit 1; }
	@echo "Installing into .venv, which takes a minute or two." >&2
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch $@
