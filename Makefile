PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs reference

# Reduce the simulated example into demo/.
demo: $(VENV)/.installed
	$(BIN)/cdisan reduce data/example/raw --config data/example/config.toml -o demo --picture --overwrite
	$(BIN)/cdisan detect demo/ip_corrected.fits -o demo/candidates.ecsv --overwrite
	@echo "See demo/before_after.png"

test: $(VENV)/.installed-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-test
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

# Rewrite what is generated: the lists of options and public names, the notebook and the diagrams.
reference: $(VENV)/.installed-test
	$(BIN)/python -m cdisan_reduce.settings.reference > docs/options.md
	$(BIN)/python tests/project/test_structure.py > tests/project/public_api.txt
	$(BIN)/python docs/make_notebook.py
	$(BIN)/python docs/make_figures.py

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.installed
