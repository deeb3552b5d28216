PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: install demo test test-all examples notebooks lint bench

install: $(VENV)/.installed

demo: install
	$(BIN)/jaxsketch demo

test: $(VENV)/.installed-dev
	$(PYTEST)

test-all: $(VENV)/.installed-dev
	THOROUGH=1 $(PYTEST) tests jaxsketch

# Those in the docstrings and the manual.
examples: $(VENV)/.installed-dev
	THOROUGH=1 $(PYTEST) tests/test_docs.py jaxsketch

# With STORE=1 the new outputs replace the stored ones.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py $(if $(STORE),--store)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA is a folder with public graphs and matrices; see docs/benchmarks.md.
bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)")

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
