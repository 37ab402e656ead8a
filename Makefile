PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs reference

# Simulate a small night with two planets, and reduce it into demo/.
demo: $(VENV)/.installed
	$(BIN)/cdisan simulate --night -o demo/raw --overwrite -N 250 --pixel-width 1 --probed 1.5,7.5 \
		--planet 36,30,1e-5 --planet 11,15,4e-6
	$(BIN)/cdisan night demo/raw -o demo/reduced --overwrite
	@echo "Open demo/reduced/report_2026-03-14.html in a browser."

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
