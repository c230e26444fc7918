# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs site bench fuzz mutate mutate-rows mutate-sample soak clean

demo: .venv/installed
	@PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python examples/demo.py

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses auto

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

docs: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -m manual.generate

site: .venv/installed-dev
	$(BIN)/mkdocs build --strict

BENCHMARKS ?= zone_tools recursor authoritative sig0_flood
bench: .venv/installed-dev
	@for name in $(BENCHMARKS); do PYTHONPATH=tests $(BIN)/python benchmarks/$$name.py || exit; done

FUZZ_SECONDS ?= 300
fuzz: .venv/installed-dev
	$(INSTALL) --editable '.[fuzz]'
	$(BIN)/python tests/fuzz/run.py $(FUZZ_SECONDS) $(TARGETS)

mutate: mutate-rows mutate-sample

mutate-rows: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -m mutation.rows $(ROWS)

MUTANTS ?= 50
SEED ?= 1
mutate-sample: .venv/installed-dev
	$(INSTALL) --editable '.[mutate]'
	PYTHONPATH=tests $(BIN)/python -m mutation.sample --mutants $(MUTANTS) --seed $(SEED) $(PACKAGES)

SOAK_SECONDS ?= 600
HISTORIES ?= 10000
TREES ?= 1000
soak: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -W ignore -m simulation.run $(HISTORIES)
	PYTHONPATH=tests $(BIN)/python -W ignore -m trees.beside_unbound $(TREES)
	$(BIN)/python tests/soak.py $(SOAK_SECONDS)

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed
