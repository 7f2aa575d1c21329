PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bench lint

demo: .venv/.has-core
	$(BIN)/hyperspec demo --overwrite

test: .venv/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

bench: .venv/.has-test
	for name in txm baselines peaks background chemistry mixtures decomposition reading views app clusters; do \
		$(BIN)/python benchmarks/$$name.py || exit; done
	$(BIN)/python benchmarks/peaks.py --store

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hyperspec needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# Each set of dependencies holds the one before it.
.venv/.has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.has-test: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	@touch .venv/.has-core $@

.venv/.has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch .venv/.has-core .venv/.has-test $@
