PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
WORKERS ?= auto
PYTEST = $(BIN)/python -m pytest -q -n $(WORKERS) --dist loadgroup
QUICK_COMPILER = --xla_backend_optimization_level=0 \
	--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops

# The tests start some thirty interpreters, each of which would compile JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-core gpu lint notebooks refresh-notebooks

demo: $(VENV)/has-demo
	$(BIN)/jaxqn run configs/demo.toml

test: $(VENV)/has-test
	$(PYTEST)

test-core: $(VENV)/has-test-core
	XLA_FLAGS= $(PYTEST) -m core

gpu: $(VENV)/has-test
	$(BIN)/python -m gpu.check
	$(BIN)/python -m gpu.benchmark

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/has-dev
	XLA_FLAGS="$(QUICK_COMPILER)" $(BIN)/python notebooks/execute.py

refresh-notebooks: $(VENV)/has-dev
	$(BIN)/python notebooks/execute.py --save

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".[$*]"
	touch $@
