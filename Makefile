PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench

demo: $(VENV)/.run
	$(BIN)/mrsinode demo -o mrsinode-demo --overwrite

# Compiled first, as the tests start many processes, and Python may be told to keep no bytecode.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q mrsinode gadgets readers protocols recon_core
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every page is read afresh, and any warning fails, such as that of a broken link or anchor.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx -q -E -W --keep-going -d build/doctrees docs build/manual
	@echo "The manual is at build/manual/index.html"

bench: $(VENV)/.dev
	$(BIN)/python -m pip install -q -e ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.docs: $(VENV)/.run
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(BIN)/python -m pip install -q -e ".[test,lint]"
	touch $@
