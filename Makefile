PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Kernels, and tools that start other tools, must find the environment's programs first.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: install run test notebooks simulations benchmark

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[notebooks,cluster,test]"
	touch $@

run: $(READY)
	@mkdir -p output/quickstart
	$(BIN)/papermill notebooks/00_quickstart.ipynb output/quickstart/quickstart.ipynb \
		--stdout-file output/quickstart/printed.txt
	@tail -n 2 output/quickstart/printed.txt

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q --nbval --nbval-current-env tests notebooks/*.ipynb

notebooks: $(READY)
	$(BIN)/python .ci/build_notebooks.py $(ONLY)

simulations: $(READY)
	@mkdir -p output/simulations
	$(BIN)/papermill notebooks/04_simulations.ipynb output/simulations/simulations.ipynb \
		-p rerun True --log-output
	cp output/simulations/simulations.parquet data/

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[peers]"
	@mkdir -p output/performance
	$(BIN)/papermill notebooks/07_performance.ipynb output/performance/performance.ipynb \
		-p measure True
	cp output/performance/performance.json data/
