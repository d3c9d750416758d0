PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt

# The MALLOC settings stop glibc from giving each freed array back to the system.
PYTEST := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

# The image's base and its test need a root that may make namespaces, which in many containers it may not.
BASE := $(shell unshare --mount true 2>/dev/null && command -v buildah >/dev/null && command -v debootstrap >/dev/null && echo .venv/base.tar)

.PHONY: demo test test-slow test-image lint bench clean

demo: .venv/run.stamp
	$(BIN)/vadmux demo

test test-slow: export PYTHONDONTWRITEBYTECODE :=

# Four workers suit even two cores, since the live tests mostly wait.
test: .venv/dev.stamp
	$(MAKE) --no-print-directory -j 3 lint kernels-call kernels-trunk
	$(PYTEST) -n 4 --dist worksteal -m "not slow"

test-slow: .venv/dev.stamp
	$(MAKE) --no-print-directory -j 4 kernels-call kernels-trunk .venv/wheels.stamp $(BASE)
	$(PYTEST) -n 2 --dist worksteal -m slow

test-image: .venv/dev.stamp .venv/wheels.stamp $(BASE)
	$(PYTEST) tests/deploy/test_image.py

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
	$(BIN)/pip download --quiet --disable-pip-version-check -c constraints.txt -d .venv/wheels '.[echo,peers]' setuptools
	touch $@

# It stands in for the Dockerfile's base images. The mirror is apt's own, or off Debian, debootstrap's default.
# debootstrap mounts /proc and /sys as it works, so it gets a mount namespace.
.venv/base.tar: | $(BIN)/pip
	rm -rf .venv/base
	unshare --mount debootstrap --variant=minbase --include=ca-certificates,python-is-python3,python3-venv bookworm .venv/base \
		$$(apt-get indextargets --format '$$(REPO_URI)' 'Label: Debian' | head -n 1) >/dev/null
	tar --create --file $@.part --directory .venv/base --exclude '*.deb' .
	rm -rf .venv/base
	mv $@.part $@
