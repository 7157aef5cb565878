PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
KERNEL := setup.py $(wildcard torchpp/_kernel/*.[ch])

.PHONY: demo docs test test-oldest

demo: $(VENV)/.plot-installed
	$(BIN)/torchpp demo

docs: $(VENV)/.docs-installed
	$(BIN)/mkdocs build --site-dir build/site

test: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# A torch 2.5 that $(PYTHON) already has, such as a cluster's or conda's, is used as it is.
OLDEST ?= .venv-oldest
test-oldest:
	$(PYTHON) -m venv --system-site-packages $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet "torch==2.5.*" --editable ".[dev]"
	$(OLDEST)/bin/python -m pytest $(TESTS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installing builds the kernel in place. A build that fails must not leave the old one in use.
$(VENV)/.%-installed: pyproject.toml constraints.txt $(KERNEL) | $(BIN)/python
	rm -f torchpp/_kernel/*.so
	$(INSTALL) ".[$*]"
	touch $@
