PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt
# Kernels, and tools that start other tools, must find the environment's programs first.
USERS_PATH := $(PATH)
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: install run lab test site notebooks peers simulations benchmark real-data questions check-gpu

# The Python that judges .venv must not come from .venv.
install:
	@PATH="$(USERS_PATH)" $(PYTHON) .ci/install.py

run: install
	@mkdir -p output/quickstart
	$(BIN)/papermill notebooks/00_quickstart.ipynb output/quickstart/quickstart.ipynb \
		--stdout-file output/quickstart/printed.txt
	@tail -n 2 output/quickstart/printed.txt

# The server starts here, and not in notebooks/, so that jupytext finds pyproject.toml.
lab: install
	$(BIN)/jupyter lab --ip=localhost --FileContentsManager.preferred_dir=notebooks $(OPTIONS)

# loadfile keeps a notebook's cells in one process and in order. The notebooks are the longest jobs,
# so they start first. Each process gets one thread, since pools that share cores slow each other.
test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/pytest -q \
		-n $(JOBS) --dist loadfile --no-loadscope-reorder \
		--nbval --nbval-current-env notebooks/*.ipynb tests

site: install
	rm -rf output/site
	$(BIN)/sphinx-build -M html . output/site --conf-dir docs --fail-on-warning --quiet
	@echo Open output/site/html/index.html

notebooks: install
	$(BIN)/python .ci/build_notebooks.py $(ONLY)

# Only causallib's data is read. With its dependencies it would force pandas back to version 2.
peers: install
	$(INSTALL) -e ".[peers]"
	$(INSTALL) --no-deps causallib

simulations: install
	@mkdir -p output/simulations
	$(BIN)/papermill notebooks/04_simulations.ipynb output/simulations/simulations.ipynb \
		-p rerun True --log-output
	cp output/simulations/*.parquet data/

# This starts from the .py, since a new measurement must be stored before the .ipynb can show it.
benchmark: peers
	@mkdir -p output/performance
	$(BIN)/jupytext --to ipynb --output - notebooks/07_performance.py > output/performance/source.ipynb
	$(BIN)/papermill output/performance/source.ipynb output/performance/performance.ipynb \
		-p measure True -p keep_solver_times $(if $(SOLVER),False,True) \
		$(if $(ACIC),-p acic_folder "$(ACIC)") --log-output
	cp output/performance/performance.json data/
	$(BIN)/python .ci/build_notebooks.py 07

questions: install
	@mkdir -p output/questions
	$(BIN)/papermill notebooks/12_instrument_and_screen.ipynb output/questions/questions.ipynb \
		-p rerun True --log-output
	cp output/questions/questions.parquet data/

check-gpu: install
	$(BIN)/python .ci/check_gpu.py $(OPTIONS)

real-data: peers
	@mkdir -p output/real_data
	$(BIN)/papermill notebooks/08_real_data.ipynb output/real_data/real_data.ipynb \
		-p rerun True $(if $(ACIC),-p folder "$(ACIC)") --log-output
	$(if $(ACIC),cp output/real_data/acic2016_scores.parquet data/)
