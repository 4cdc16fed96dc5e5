# Each target does its own set-up, in .venv. Choose the interpreter with: make demo PYTHON=python3.12
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name $(IS_RECENT) 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo install test lint docs

demo: install
	@$(BIN)/controller-service demo

install: .venv/installed

test: .venv/installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, such as a broken link, fails the build.
docs: .venv/installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/docs
	@echo "The manual is at build/docs/index.html"

# pip is the last thing that venv makes, so a failed attempt is tried again.
$(BIN)/pip:
	@$(or $(PYTHON),false) $(IS_RECENT) || { echo "Python 3.11 or later is needed; name it with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a minute or two."
	$(INSTALL) .
	@touch $@

.venv/installed-test: .venv/installed
	$(INSTALL) ".[test]"
	@touch $@

.venv/installed-docs: .venv/installed
	$(INSTALL) ".[docs]"
	@touch $@

# The type check reads the optional dependencies that the tests bring.
.venv/installed-lint: .venv/installed-test
	$(INSTALL) ".[lint]"
	@touch $@
