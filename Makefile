PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# DEVICE is cpu, gpu, cuda or tpu, or one such as gpu:1. Its extra is installed if it needs one.
ON_DEVICE := $(if $(DEVICE),--device "$(DEVICE)")
PLATFORM := $(filter cuda tpu,$(subst gpu,cuda,$(firstword $(subst :, ,$(DEVICE)))))
EXTRA := $(if $(PLATFORM),$(VENV)/.installed-$(PLATFORM))
# A TPU serves one process.
WORKERS := $(if $(filter tpu,$(PLATFORM)),0,2)
PYTEST := $(BIN)/python -m pytest -q -n $(WORKERS) --dist loadfile $(ON_DEVICE)

.PHONY: install demo test test-all grid examples notebooks lint bench

install: $(VENV)/.installed

demo: install $(EXTRA)
	$(BIN)/jaxsketch demo $(ON_DEVICE)

test: $(VENV)/.installed-dev $(EXTRA)
	$(PYTEST)

test-all: $(VENV)/.installed-dev $(EXTRA)
	THOROUGH=1 $(PYTEST) tests jaxsketch --ignore tests/grid/test_grid.py

# Every public function under every transformation, precision and kind of bad input.
grid: $(VENV)/.installed-dev $(EXTRA)
	THOROUGH=1 $(PYTEST) --dist loadgroup tests/grid

# Those in the docstrings and the manual.
examples: $(VENV)/.installed-dev $(EXTRA)
	THOROUGH=1 $(PYTEST) tests/test_docs.py jaxsketch

# With STORE=1 the new outputs replace the stored ones.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py $(if $(STORE),--store)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA is a folder with public graphs and matrices; see docs/benchmarks.md.
bench: $(VENV)/.installed-bench $(EXTRA)
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ON_DEVICE)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
