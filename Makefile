PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= $(shell for n in $$(seq 30 -1 11); do python3.$$n -c '' 2>/dev/null && echo python3.$$n && break; done)
PYTEST_ARGS ?= -n 2
BIN := .venv/bin
INSTALL := install --quiet --disable-pip-version-check

.PHONY: demo test test-oldest test-newest lint

demo: .venv/.installed
	$(BIN)/coxjax fit lung "Surv(time, status) ~ age + sex + ph.ecog"

test: .venv/.installed-dev
	$(BIN)/pytest $(PYTEST_ARGS)

# Every dependency at the minimum that pyproject.toml states.
test-oldest: | .venv-oldest/bin/pip
	.venv-oldest/bin/python tools/oldest_versions.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip $(INSTALL) --constraint .venv-oldest/constraints.txt --editable ".[test]"
	.venv-oldest/bin/pytest $(PYTEST_ARGS)

# Every dependency at its latest release.
test-newest: | .venv-newest/bin/pip
	.venv-newest/bin/pip $(INSTALL) --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/pytest $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip $(INSTALL) --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip $(INSTALL) --editable ".[dev]"
	@touch $@ .venv/.installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("coxjax needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv-oldest/bin/pip:
	$(OLDEST_PYTHON) -m venv .venv-oldest

.venv-newest/bin/pip:
	$(or $(NEWEST_PYTHON),$(PYTHON)) -m venv .venv-newest
