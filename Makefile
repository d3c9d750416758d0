PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint bench clean

demo: .venv/run.stamp
	$(BIN)/vadmux demo

# Four workers suit even two cores, since the live tests mostly wait.
test: lint .venv/wheels.stamp
	$(BIN)/pytest -n 4 --dist worksteal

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
	$(INSTALL) -e '.[dev]'
	touch $@

# The install tests take their packages from here, so that no test uses the network.
.venv/wheels.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip download --quiet --disable-pip-version-check -c constraints.txt -d .venv/wheels . setuptools
	touch $@
