# Each target sets up what it needs in $(VENV). To choose the Python: make test PYTHON=python3.13
VENV ?= .venv
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
RUN = "$(VENV)/bin/python"
PYTEST = $(RUN) -m pytest -n auto --maxprocesses 4
# Compiling all of the libraries' modules in advance takes longer than compiling those that are used.
INSTALL = $(RUN) -m pip install --disable-pip-version-check --progress-bar off --no-compile
# The first and the last seed of `make test-seeds`.
SEEDS ?= 2 11
# For the benchmarks: a folder with the CDC's files, as in `make bench NHANES=~/nhanes`.
DATA = $(if $(NHANES),--nhanes $(NHANES))

.PHONY: demo test test-quick test-all test-seeds test-lowest ruff lint docs
.PHONY: bench bench-coverage bench-joint bench-rivals
.SECONDARY:

demo: $(VENV)/.has-examples
	$(RUN) examples/quickstart.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not exhaustive" $(ARGS)

test-quick: $(VENV)/.has-test
	$(PYTEST) -m "not slow and not exhaustive" $(ARGS)

test-all: $(VENV)/.has-test
	$(PYTEST) $(ARGS)

test-seeds: $(VENV)/.has-test
	$(PYTEST) --seeds $(SEEDS) $(ARGS)

# PyMC 6.0 and the lowest version of all else that the package needs, so it takes Python 3.12.
test-lowest: $(VENV)/.has-lowest
	$(PYTEST) $(ARGS) \
		tests/core tests/frequentist tests/results tests/survey tests/storage tests/plots \
		tests/data/test_formulas.py tests/bayesian/test_independence.py tests/bayesian/test_map_route.py

ruff: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .

lint: ruff
	$(RUN) -m mypy

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build --strict

bench: $(VENV)/.has-bench
	$(RUN) -m benchmarks.speed $(DATA) $(ARGS)

bench-coverage: $(VENV)/.has-bench
	$(RUN) -m benchmarks.coverage $(DATA) $(ARGS)

bench-rivals: $(VENV)/.has-bench
	$(RUN) -m benchmarks.rivals $(DATA) $(ARGS)

bench-joint: $(VENV)/.has-bench
	$(RUN) -m benchmarks.joint_accuracy $(DATA) $(ARGS)

# Any other script in benchmarks/, as in `make bench-robust` or `make bench-small_areas`.
bench-%: $(VENV)/.has-bench
	$(RUN) -m benchmarks.$* $(ARGS)

$(VENV)/bin/pip:
	$(if $(PYTHON),,$(error Found no Python 3.11 or later. Name one with PYTHON=))
	"$(PYTHON)" -m venv "$(VENV)"

$(VENV)/.has-lowest: pyproject.toml tests/lowest.txt | $(VENV)/bin/pip
	$(INSTALL) --editable . -r tests/lowest.txt
	touch $@

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	$(INSTALL) --editable ".[$*]"
	touch $@
