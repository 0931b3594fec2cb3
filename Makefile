PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= all,dev
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-all test-oldest lint docs

demo: $(VENV)/.installed
	$(BIN)/rppg demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m 'not slow' $(TESTS)

test-all: $(VENV)/.installed-dev
	$(PYTEST) $(TESTS)

# With every requirement at its lower bound, the tests that use one of them most.
test-oldest:
	$(MAKE) test-all VENV=.venv-oldest PINS="$$($(PYTHON) .ci/lower_bounds.py | xargs)" TESTS="-m oldest"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, into build/site. A broken link or anchor fails the build.
docs: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e '.[$(EXTRAS)]' $(PINS)
	@touch $@ $(VENV)/.installed
