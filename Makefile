PYTHON ?= python3
BIN = .venv/bin
NATIVE = $(wildcard jaxphylo/kernels/native/*.cc jaxphylo/kernels/native/*.h jaxphylo/kernels/cuda/*.cc jaxphylo/io/*.cc jaxphylo/io/*.h)
PRINT_DEPENDENCIES = import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")

# The test workers fill the cores, so threads of the oracles' BLAS would only spin.
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo docs gpu-check test test-all lint
demo: .venv/runnable
	$(BIN)/jaxphylo demo --out results/demo --force

docs: .venv/installed
	$(BIN)/sphinx-build -q -W -E docs site

test: .venv/installed
	$(BIN)/pytest -q -n auto --dist worksteal -m 'not slow'

test-all: .venv/installed
	$(BIN)/pytest -q -n auto --dist worksteal

# It installs nothing, so it works without a network.
gpu-check:
	$(if $(wildcard .venv/runnable),$(BIN)/python,$(PYTHON)) benchmarks/gpu_check.py $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The dependencies install while the kernels compile. Python compiles only the modules that it uses.
.venv/runnable: export PIP_COMPILE = 0
.venv/runnable: pyproject.toml $(NATIVE)
	$(PYTHON) -m venv .venv
	$(BIN)/python -c '$(PRINT_DEPENDENCIES)' > .venv/requirements.txt
	$(BIN)/pip install --quiet --requirement .venv/requirements.txt & \
	$(BIN)/pip install --quiet --no-deps --editable .; built=$$?; wait $$! && exit $$built
	touch $@

.venv/installed: pyproject.toml $(NATIVE)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/runnable
