# Each target sets up the environment that it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
DYNAMICS = test,tutorials,dynamics
BIN = $(VENV)/bin

.PHONY: demo test test-slow coverage lint docs tutorials paper benchmark

demo: $(VENV)/.installed
	$(BIN)/qubitdyne run --state cat:2 --backend aer --shots 2000 --seed 1 \
		--output results/cat.npz --overwrite

# TESTS takes more arguments for pytest, such as a folder.
test: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m 'not slow' $(TESTS)

test-slow: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

coverage: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --cov --cov-report=term --cov-report=html $(TESTS)

lint: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Examples that `make test` has run since the last change are not run again.
docs: $(VENV)/.installed-$(EXTRAS)
	MPLBACKEND=Agg $(BIN)/mkdocs build --strict --site-dir results/site

# The pulse-level notebook needs qiskit-dynamics, and so an environment with Qiskit 1.3.
# SAVE=--save writes the outputs back.
tutorials: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python tutorials/refresh.py $(SAVE) tutorials/[!4]*.ipynb
	$(MAKE) .venv-dynamics/.installed-$(DYNAMICS) VENV=.venv-dynamics EXTRAS=$(DYNAMICS)
	.venv-dynamics/bin/python tutorials/refresh.py $(SAVE) tutorials/4_*.ipynb

paper: $(VENV)/.installed
	$(BIN)/python paper/reproduce.py results/paper

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit 1; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed; name one with make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-$(EXTRAS): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$(EXTRAS)]'
	touch $@ $(VENV)/.installed
