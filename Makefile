PYTHON ?= python3
VENV ?= .venv
SPHINX = $(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/manual

.PHONY: bench test speed docs

bench: $(VENV)/.core
	$(VENV)/bin/dcvolt bench --suite field --suite battery

test: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(SPHINX)
	$(VENV)/bin/pytest --numprocesses auto --dist worksteal

speed: $(VENV)/.dev
	$(VENV)/bin/python benchmarks/speed.py

docs: $(VENV)/.docs
	$(SPHINX)
	@echo "Open build/manual/index.html"

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet --constraint constraints.txt --editable ".[docs]"
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
