PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest bench lint

demo: .venv/.has-core
	$(BIN)/hyperspec demo --overwrite

# Many tests start a process, and each would compile the source anew where Python writes no bytecode.
test: .venv/.has-test
	$(BIN)/python -m compileall -q hyperspec
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

# The tests of what we patch in Numba and Panel, on the oldest releases that pyproject.toml allows.
OLDEST := numba==0.61.0 llvmlite==0.44.0 numpy==2.1.3 panel==1.9.4
PATCH_TESTS := tests/kernels/test_patched_numba.py tests/viz/app/test_app_notebook.py \
	tests/viz/app/test_app_server.py \
	tests/viz/browser/test_explorer_browser.py::test_a_notebook_holds_everything_that_its_views_need
test-oldest: .venv/.has-test
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/oldest $(OLDEST)
	PYTHONPATH=$(CURDIR)/.venv/oldest NUMBA_CACHE_DIR=$(CURDIR)/.venv/oldest-cache \
		$(BIN)/python -m pytest $(PATCH_TESTS)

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
