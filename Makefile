PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint bench

demo: $(VENV)/.base
	$(BIN)/esl demo

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# The files that compile little. Run those of what you edit as well.
QUICK := tests/test_layout.py tests/test_types.py tests/test_release.py tests/test_jit.py tests/test_compiled.py \
	tests/formats tests/rigs/test_rig_files.py tests/rigs/test_dialects.py tests/device/sources \
	tests/device/sync/test_further_events.py tests/simulate/test_simulator.py tests/core/geometry/test_projector_view.py \
	tests/calib/board/test_gray_code.py tests/evaluate/test_metrics.py tests/cli/test_info.py

quick: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --quiet $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.dev
	$(BIN)/esl bench solver accuracy recordings live loop export

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
