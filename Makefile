# Each target sets up what it needs in VENV. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The accelerators' compilers would change which device JAX picks, so they are kept apart. They get
# no network where Linux allows that, since libtpu looks for a cloud's metadata server.
DEVICES := $(VENV)-devices
OFFLINE = $(shell for flags in -n -rn; do unshare $$flags true 2>/dev/null && echo unshare $$flags && break; done)

.PHONY: demo test test-all test-devices lint

demo: $(VENV)/all.done
	$(BIN)/python examples/demo.py

test: $(VENV)/test.done
	$(PYTEST) $(ARGS)

test-all: $(VENV)/test.done
	$(PYTEST) --hypothesis-profile=thorough $(ARGS)

test-devices: $(DEVICES)/done
	TPU_SKIP_MDS_QUERY=1 JAX_PLATFORMS=cpu XLA_FLAGS= $(OFFLINE) \
		$(DEVICES)/bin/python -m pytest -q -rfEs -n 2 --dist loadgroup device_tests $(ARGS)

lint: $(VENV)/lint.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.done: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[$*]"
	touch $@

# Not every package index offers libtpu. Without it, the TPU's tests skip their last step.
$(DEVICES)/done: pyproject.toml
	$(PYTHON) -m venv $(DEVICES)
	if $(DEVICES)/bin/python -m pip index versions libtpu >/dev/null; \
	then extra=devices; else extra=gpu-compiler; fi; \
	$(DEVICES)/bin/python -m pip install --quiet --editable ".[$$extra]"
	touch $@
