PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test test-all lint bench bench-all

demo: $(READY)
	$(BIN)/dassim demo -o demo

test: $(READY)
	$(BIN)/pytest -n 2

test-all: $(READY)
	$(BIN)/pytest -n 2 -m ""

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --group bench
	$(BIN)/python benchmarks/peers.py

bench-all: bench
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/sharded.py
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/globe.py
	$(BIN)/python benchmarks/globe.py --float32
	$(BIN)/python benchmarks/resolution.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/published.py
	$(BIN)/python benchmarks/dinosaur_cycle.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable . --group dev
	touch $@
