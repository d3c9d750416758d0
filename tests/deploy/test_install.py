"""vadmux installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from testbed.places import ROOT
from tests.support import need

pytestmark = pytest.mark.slow

_NOT_INHERITED = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")


def offline_environment():
    """pip finds only the packages that `make test-slow` has fetched."""
    wheels = ROOT / ".venv" / "wheels"
    need(wheels.is_dir(), "the packages that `make test-slow` fetches")
    own = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
    return own | {"PIP_NO_INDEX": "1", "PIP_COMPILE": "0", "PIP_FIND_LINKS": wheels.as_uri()}


def lend_kernels(installed):
    """Saves compiling them again. A kernel is used only if all its sources are the same."""
    for kernel in (ROOT / "vadmux").rglob("*.nb[ic]"):
        copy = installed / kernel.relative_to(ROOT)
        if copy.parent.parent.is_dir():
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(kernel, copy)
    for source in (installed / "vadmux").rglob("*.py"):
        if (own := ROOT / source.relative_to(installed)).exists():
            shutil.copystat(own, source)


def test_the_demo_runs_when_installed_from_git(tmp_path):
    need((ROOT / ".git").exists(), "a git checkout")
    install = ["install", "--quiet", "--no-deps", "--target", tmp_path, f"git+{ROOT.as_uri()}"]
    subprocess.run([sys.executable, "-m", "pip", *install], env=offline_environment(), check=True)
    lend_kernels(tmp_path)
    assert not list((tmp_path / "vadmux").rglob("*.pyc"))
    demo = [tmp_path / "bin" / "vadmux", "demo", "--seconds", "3", "--json"]
    environment = offline_environment() | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(demo, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["data_intact"]
    assert list((tmp_path / "vadmux").rglob("*.pyc")), "another copy of vadmux ran"
