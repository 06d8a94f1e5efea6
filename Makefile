# Each target sets up its own environment in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The matrices are small, and the tests run in parallel.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST = $(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile \
	--no-loadscope-reorder

.PHONY: demo test test-fast lint docs notebooks wheel

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(PYTEST)

test-fast: $(VENV)/has-test
	$(PYTEST) -m "not compiled"

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute examples/*.ipynb

wheel: $(VENV)/has-dev
	$(BIN)/python -m build --wheel

$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
