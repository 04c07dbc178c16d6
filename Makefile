# `make demo` and `make test` set up their own environment, with the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test docs tutorials release-check

demo: $(VENV)/.runtime
	$(BIN)/safeslope demo

test: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

tutorials: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace tutorials/*.ipynb

# A wheel, and an install from the last commit, each run the README's examples, the demo and
# a new study outside the checkout.
release-check: $(VENV)/.dev
	PYTHON=$(BIN)/python sh .ci/release-check

$(VENV)/.runtime: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(INSTALL) -e '.[dev]'
	touch $@
