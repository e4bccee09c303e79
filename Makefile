PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test slow lowest gpu lint installations binaries benchmark

demo: .venv/.library
	$(BIN)/python scripts/train_reduced.py

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2

slow: .venv/.dev
	$(BIN)/pytest --numprocesses 2 -m slow

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

# It installs nothing, so it needs no network. PYTHON must have a torch with CUDA, and the dev extra.
gpu:
	$(PYTHON) -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'This torch finds no CUDA device.')"
	$(PYTHON) -m pytest tests/devices/on_a_device.py
	PYTHONPATH=. $(PYTHON) scripts/benchmark.py gpu

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

installations: .venv/.dev
	bash .ci/installations

binaries: .venv/.dev .venv/.compiler
	$(BIN)/pytest tests/export/foreign_binaries.py

benchmark: .venv/.benchmark
	$(BIN)/python scripts/benchmark.py $(SUITES)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.library: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.compiler .venv/.benchmark: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[$*]"
	touch $@
