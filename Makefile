PYTHON ?= python3
VENV ?= .venv
RESOLUTION ?= highest
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test test-slow test-all test-oldest lint docs check-wheel bench bench-all

demo: $(READY)
	$(BIN)/dassim demo -o demo

test: $(READY)
	$(BIN)/pytest -n 2

test-slow: $(READY)
	$(BIN)/pytest -n 2 -m exhaustive

test-all: $(READY)
	$(BIN)/pytest -n 2 -m ""

test-oldest:
	$(MAKE) test VENV=.venv-oldest RESOLUTION=lowest-direct

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --group docs
	$(BIN)/mkdocs build --strict

check-wheel: $(READY)
	tests/release/check_wheel.sh $(BIN)

bench: $(READY)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --group bench
	$(BIN)/python benchmarks/peers.py

# A benchmark that misses a target exits with 1. Those with a dash are known to, and do not stop the rest.
bench-all: bench
	-$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/own_covariance.py
	$(BIN)/python benchmarks/sharded.py
	$(BIN)/python benchmarks/lowering.py
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/compiling.py
	$(BIN)/python benchmarks/globe.py
	$(BIN)/python benchmarks/globe.py --float32
	$(BIN)/python benchmarks/resolution.py
	-$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/seams.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/published.py
	$(BIN)/python benchmarks/dinosaur_cycle.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --resolution $(RESOLUTION) --editable '.[geotiff,grib]'
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --group dev
	$(BIN)/python -m compileall -q dassim_jax
	touch $@
