# Each target sets up what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all lint docs bench
run: .venv/.run
	$(BIN)/jaxtt solve $(or $(ARGS),examples/heat_sink.toml)

test: .venv/.test
	$(BIN)/pytest -n 2 $(ARGS)

test-all: .venv/.test
	$(BIN)/pytest -n 2 -m "slow or not slow" $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# With an NVIDIA driver, it also installs JAX for CUDA.
bench: .venv/.benchmarks $(if $(shell nvidia-smi -L 2>/dev/null | grep GPU),.venv/.cuda)
	$(BIN)/python -m benchmarks --device all $(or $(ARGS),--full)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxtt needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	@touch $@
