PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt

# The MALLOC settings stop glibc from giving each freed array back to the system.
PYTEST := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

.PHONY: demo test test-slow lint bench clean

demo: .venv/run.stamp
	$(BIN)/vadmux demo

test test-slow: export PYTHONDONTWRITEBYTECODE :=

# Four workers suit even two cores, since the live tests mostly wait.
test: .venv/dev.stamp
	$(MAKE) --no-print-directory -j 3 lint kernels-call kernels-trunk
	$(PYTEST) -n 4 --dist worksteal -m "not slow"

test-slow: .venv/dev.stamp
	$(MAKE) --no-print-directory -j 3 kernels-call kernels-trunk .venv/wheels.stamp
	$(PYTEST) -n 2 --dist worksteal -m slow

# Compiled once here, or every test worker would do it.
kernels-%: .venv/dev.stamp
	$(BIN)/python -m tests.compile_kernels $*

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev.stamp
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv build dist out *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --no-compile -e '.[dev]'
	touch $@

# The install tests take their packages from here, so that no test uses the network.
.venv/wheels.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip download --quiet --disable-pip-version-check -c constraints.txt -d .venv/wheels . setuptools
	touch $@
