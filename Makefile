# Each target sets up what it needs in VENV. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The GPU's compiler would change which device JAX picks, so it is kept apart.
DEVICES := $(VENV)-devices

.PHONY: demo test test-all test-devices lint

demo: $(VENV)/all.done
	$(BIN)/python examples/demo.py

test: $(VENV)/test.done
	$(PYTEST) $(ARGS)

test-all: $(VENV)/test.done
	$(PYTEST) --hypothesis-profile=thorough $(ARGS)

test-devices: $(DEVICES)/done
	JAX_PLATFORMS=cpu XLA_FLAGS= $(DEVICES)/bin/python -m pytest -q -n 2 device_tests $(ARGS)

lint: $(VENV)/lint.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.done: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[$*]"
	touch $@

$(DEVICES)/done: pyproject.toml
	$(PYTHON) -m venv $(DEVICES)
	$(DEVICES)/bin/python -m pip install --quiet --editable ".[gpu-compiler]"
	touch $@
