PYTHON ?= python3
DEVICE ?= auto
# ARGS is handed on: make kappa ARGS='n_datasets=100000', make test ARGS='-k resume'
ARGS ?=

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

.PHONY: kappa test lint paper benchmark test-slurm test-wheel

kappa: .venv/installed
	$(BIN)/python -m torchcop.run +grid=kappa $(ARGS)

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

paper: .venv/installed
	$(BIN)/python -m experiments.paper $(ARGS)

benchmark: .venv/installed
	$(BIN)/python -m experiments.benchmark --device $(DEVICE) $(ARGS)

# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
test-slurm: .venv/installed-dev
	bash tests/slurm/with-cluster.sh $(BIN)/python -m pytest tests/slurm $(ARGS)

test-wheel: .venv/installed-dev
	bash .ci/check-wheel $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/installed
