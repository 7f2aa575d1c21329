PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-lowest test-newest bench lint

demo: .venv/.has-core
	$(BIN)/hyperspec demo --overwrite

# These run clusters, notebooks or a mock of S3, or compile the kernels again with their bounds checked.
SLOW_TESTS := tests/pipeline/test_cluster.py tests/pipeline/test_slurm_files.py tests/docs/test_notebooks.py \
	tests/store/test_object_storage.py tests/steps/peaks/test_peak_bounds.py \
	tests/steps/spectra/test_baseline_bounds.py
# Many tests start a process, and each would compile the source anew where Python writes no bytecode.
PYTEST := $(BIN)/python -m compileall -q hyperspec && \
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

test: .venv/.has-test
	$(PYTEST) $(addprefix --ignore ,tests/versions $(SLOW_TESTS))

test-slow: .venv/.has-test
	$(PYTEST) $(SLOW_TESTS)

# A short set of tests in two further environments, which .ci/environment.py describes.
SHORT_TESTS := tests/versions tests/store/test_format_2.py tests/engine/test_private_dask.py
PATCH_TESTS := tests/kernels/test_patched_numba.py tests/viz/test_private_panel.py \
	tests/viz/app/test_app_notebook.py tests/viz/app/test_app_server.py \
	tests/viz/browser/test_explorer_browser.py::test_a_notebook_holds_everything_that_its_views_need
# uv compiles no bytecode, so Python must. Two releases of Numba would overwrite each other's cache.
pytest-in = PYTHONDONTWRITEBYTECODE= NUMBA_CACHE_DIR="$(CURDIR)/$(1)/numba-cache" \
	$(1)/bin/python -m pytest -p no:cacheprovider

test-lowest: .venv/.has-dev
	$(BIN)/python .ci/environment.py lowest .venv/lowest pytest hypothesis ipykernel nbclient playwright pybaselines
	$(call pytest-in,.venv/lowest) $(SHORT_TESTS) $(PATCH_TESTS)

test-newest: .venv/.has-dev
	$(BIN)/python .ci/environment.py newest .venv/newest pytest hypothesis
	$(call pytest-in,.venv/newest) $(SHORT_TESTS)

bench: .venv/.has-test
	for name in txm stores baselines peaks background chemistry mixtures decomposition reading views app clusters; do \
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
